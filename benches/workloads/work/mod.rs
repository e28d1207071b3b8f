//! The workloads. Each checks the bytes that it gets back.

pub mod large;
pub mod logs;
pub mod patience;
pub mod postgres;
pub mod report;
pub mod sqlite;
pub mod tree;
