//! Moving files into and out of a store with no mount, and the disk images that stand in for stores.
//!
//! All this goes by name, since neither an ordinary directory nor an image has nodes.

mod coding;
mod copy;
mod cursor;
mod dir_tree;
mod edit;
mod get;
pub(crate) mod image;
mod image_jobs;
mod links;
mod list;
mod metadata;
mod name;
mod put;
mod repair;
mod salvage;
mod sink;
mod store_tree;
pub(crate) mod stream;
mod tree;

pub(crate) use self::coding::{decode, encode, new_disk};
pub(crate) use self::dir_tree::DirTree;
pub(crate) use self::edit::{remove, truncate};
pub(crate) use self::get::Get;
pub(crate) use self::image_jobs::run_on_image;
pub(crate) use self::links::Links;
pub(crate) use self::list::{Listed, Sizes, list};
pub(crate) use self::name::{Name, names_beside};
pub(crate) use self::put::Put;
pub(crate) use self::repair::Repairer;
pub(crate) use self::store_tree::{StoreTree, is_image};
pub(crate) use self::tree::{Meta, Tree, walk};
