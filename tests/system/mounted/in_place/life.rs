//! A compressed directory is used, moved, backed up, restored and looked into.

use super::super::harness::{needs, with_samples};
use super::{COMPARE, with_tree};
use crate::support::{Scratch, text};

#[test]
fn a_project_is_compressed_used_renamed_backed_up_restored_and_uncompressed() {
    needs!(root, "setpriv", "git", "sqlite3", "rsync");
    let make = || {
        let scratch = Scratch::new();
        scratch.write("old/mnt/logs/app.log", text(1, 9 << 20));
        scratch.write("old/mnt/repo/notes", text(2, 50_000));
        scratch
    };
    let script = format!(
        r#"
        git() {{ command git -c user.name=a -c user.email=a@example.org "$@"; }}
        sql() {{ sqlite3 -cmd '.timeout 60000' "$@"; }}
        cd old; git -C mnt/repo init -q; git -C mnt/repo add .; git -C mnt/repo commit -qm first
        sql mnt/db 'create table t(n); insert into t select value from generate_series(1, 20000)'
        cp -a mnt twin

        compress --log ../log mnt; {COMPARE}; ls -A | xargs
        test "$(du -sk mnt | cut -f1)" -lt 3000
        echo more >> mnt/logs/app.log; git -C mnt/repo fsck --strict
        cd ..; mv old new; cd new
        pleatfs unmount mnt; mv mnt ../renamed; pleatfs mount ../renamed
        pleatfs status --json ../renamed | grep -c "log=$S/log"

        (until [ -e stop ]; do sql ../renamed/db 'insert into t values (0), (0)'; : > written; done) & writer=$!; trap ': > $S/new/stop' EXIT
        until [ -e written ]; do sleep 0.01; done
        pleatfs freeze ../renamed -- bash -ec '
            cp -a "$PLEATFS_STORE" copied; rsync -aHAXS -@-1 "$PLEATFS_STORE"/ synced/
            mkdir tarred; tar -C "$PLEATFS_STORE" -cS --posix --xattrs . | tar -C tarred -xp
            pleatfs check "$PLEATFS_STORE" > /dev/null; diff -r copied synced; diff -r copied tarred'
        rm written; until [ -e written ]; do sleep 0.01; done; : > stop; wait $writer
        uncompress ../renamed

        mkdir -p mnt/.pleatfs; mv synced mnt/.pleatfs/store; pleatfs mount mnt
        sql mnt/db 'pragma integrity_check; select count(*) % 2, count(*) > 20000 from t; insert into t values (1)'
        uncompress mnt; getfattr -R -m pleatfs mnt ../renamed; ls -A mnt | xargs; ls "$XDG_STATE_HOME/pleatfs/directories"
        git -C mnt/repo fsck --strict; {COMPARE} | cut -c1-2,12- | grep -vx '.d ./'; cat ../log"#
    );
    Scratch::as_both(make, &script, "mnt twin\n1\nok\n0|1\ndb logs repo\n>f db\n>f logs/app.log\n");
}

#[test]
fn inodes_links_owners_modes_xattrs_and_times_stay_both_ways() {
    needs!(root, "setpriv", "rsync", "setfattr", "setfacl");
    let script = format!(
        "names='mnt/log mnt/deep mnt/deep/noise mnt/look-alike mnt/sparse'
         look() {{ stat -c '%n %i %x %y' $names; stat -c '%x %y' mnt; }}
         reset() {{ touch -a -d 2002-03-04 mnt $names; }}
         reset; before=$(look); inode=$(stat -c %i mnt)
         compress mnt; diff <(look) - <<< \"$before\"; {COMPARE}
         setfattr -n user.pleatfs -v mine {{mnt,twin}}{{,/log}}; setfattr -x user.colour mnt twin
         setfacl -m g:9:rx mnt twin; chmod 1750 mnt twin; pleatfs set --dedup mnt > /dev/null
         pleatfs unmount mnt; pleatfs mount mnt
         reset; uncompress mnt; diff <(look) - <<< \"$before\"; test $(stat -c %i mnt) = $inode; {COMPARE}"
    );
    Scratch::as_both(with_tree, &script, "");
}

#[test]
fn unmounted_it_fails_loudly_and_a_mirror_keeps_its_files() {
    needs!(root, "setpriv", "rsync", "chattr");
    let script = "mkdir -p home/mnt; cp text home/mnt/; chown -R 65534 home; mkdir -m 777 mirror
        for compressor in \"$NOBODY\" ''; do
            $compressor pleatfs compress --no-autostart home/mnt > /dev/null
            $NOBODY rsync -a home/ mirror/home; $NOBODY find mirror/home -type f
            $compressor pleatfs unmount home/mnt
            for command in 'ls home/mnt' 'stat home/mnt/text' 'touch home/mnt/new' 'rsync -a --delete home/ mirror/home'; do
                refuses 'denied\\|not permitted' $NOBODY $command
            done
            cmp text mirror/home/mnt/text; grep -h 'pleatfs mount' home/mnt/*.txt | wc -l
            $compressor pleatfs uncompress home/mnt > /dev/null
        done";
    assert_eq!(with_samples().with_nobody(script), "mirror/home/mnt/text\n1\n".repeat(2));
}

#[test]
fn git_clean_leaves_an_ignored_directory_alone() {
    needs!("git");
    let script = "export GIT_CONFIG_GLOBAL=/dev/null; mkdir -p repo/results; cd repo; git init -q
        echo /results > .git/info/exclude; cp ../text results; compress results
        git status --short; git clean -fd; pleatfs unmount results; git clean -fd
        pleatfs mount results; cmp ../text results/text";
    assert_eq!(with_samples().run(script), "");
}

#[test]
fn it_may_be_a_disks_mount_point_in_a_parent_that_is_closed() {
    needs!(root, "setpriv", "rsync", "mkfs.ext4", "setfattr", "setfacl");
    let script = format!(
        "mv mnt tree; mkdir mnt; truncate -s 64M image; mkfs.ext4 -q image; mount -o loop image mnt
         rsync -aHAXS tree/ mnt; chown -R 65534:65534 mnt twin; chown 0 mnt/lost+found
         for user in '' \"$NOBODY\"; do
             $user pleatfs compress --no-autostart mnt > /dev/null; $user ls mnt | grep -c lost || true
             $user pleatfs unmount mnt; ls -A mnt | xargs; $user pleatfs mount mnt; $user cmp text mnt/log
             $user mkdir mnt/lost+found; refuses 'in the way' $user pleatfs uncompress mnt; $user rmdir mnt/lost+found
             $user touch -r twin mnt; $user pleatfs uncompress mnt > /dev/null; {COMPARE} --exclude lost+found
         done; umount mnt; e2fsck -fn image > /dev/null 2>&1"
    );
    let each = "0\n.pleatfs PLEATFS-NOT-MOUNTED.txt lost+found\n";
    assert_eq!(with_tree().with_nobody(&script), each.repeat(2));
}

#[test]
fn nothing_depends_on_the_path_that_it_was_mounted_at() {
    needs!("getfattr");
    let script = "mkdir -p a/mnt; cp text a/mnt; compress a/mnt > /dev/null; exec 3>> a/mnt/text; echo held >&3
         mv a b; mkdir -p a/mnt; compress a/mnt 3>&- > /dev/null
         pleatfs status b/mnt | grep -c \"store  *$PWD/b/\"
         pleatfs freeze b/mnt -- sh -c 'pleatfs get \"$PLEATFS_STORE\" text - | tail -c 5'; exec 3>&-
         compress b/mnt > /dev/null; kill $(pleatfs status --json b/mnt | sed -n 's/.*\"pid\": \\(.*\\),/\\1/p')
         timeout 60 sh -c 'while grep -q \" $PWD/b/mnt \" /proc/mounts; do sleep 0.02; done'
         pleatfs mount b/mnt; mv b c; uncompress c/mnt; getfattr -d c/mnt; ls -A c c/mnt | xargs".to_string();
    assert_eq!(with_samples().run(&script), "1\nheld\nc: mnt c/mnt: text\n");
}

#[test]
fn a_copy_without_extended_attributes_mounts_with_its_options() {
    needs!(root, "setpriv");
    let script = "mkdir mnt; cp text mnt; compress --codec lz4 mnt; pleatfs unmount mnt
        chmod 700 mnt mnt/.pleatfs; cp -r mnt copy; pleatfs mount copy; cmp text copy/text
        cp text copy/new; pleatfs info copy/new | grep -c lz4; pleatfs unmount copy; stat -c %a copy";
    Scratch::as_both(with_samples, script, "1\n200\n");
}

#[test]
fn options_are_kept_added_to_and_cleared() {
    needs!(root);
    let script = "options() { pleatfs status mnt | sed -n 's/ *options *//p'; }
         again() { pleatfs unmount mnt; \"$@\" mnt > /dev/null 2>&1; options; }
         mkdir mnt; compress --cold-after 7d --codec zstd:9 --cache 1M mnt > /dev/null
         again compress; again pleatfs mount --codec lz4; refuses 'without dedup' pleatfs mount --dedup mnt
         compress --cold-after 1d --cache 64M mnt; options
         again pleatfs mount; again compress --clear-options".to_string();
    assert_eq!(
        Scratch::new().run(&script),
        format!(
            "codec=zstd:9,cache=1048576,cold_after=7d,pack,allow_other\n\
         codec=lz4,cache=1048576,cold_after=7d,pack,allow_other\n\
         codec=zstd:9,cold_after=1d,pack,allow_other\n\
         codec=zstd:9,cold_after=1d,pack,allow_other\npack,allow_other\n"
        )
    );
}

#[test]
fn the_commands_take_the_directory_mounted_or_not() {
    needs!(root, "setpriv");
    let script = r#"
        code() { "$@" > /dev/null 2>&1 && echo -n '0 ' || echo -n "$? "; }
        mkdir -p mnt/d; cp text noise mnt/d; compress mnt > /dev/null
        spoil() {
            if is_mounted mnt; then pleatfs unmount mnt; fi
            pleatfs rm mnt d/noise; pleatfs put mnt noise d/
            mode=$(stat -c %a mnt); store=mnt/.pleatfs/store; chmod u+x mnt 2> /dev/null || true
            printf XXXX | dd of=$store/d/noise bs=1 seek=1000 conv=notrunc status=none
            chmod $mode mnt 2> /dev/null || true
        }
        for mount in true 'pleatfs mount mnt'; do
            spoil; $mount; code pleatfs status mnt/d
            code pleatfs check mnt; code pleatfs check mnt/d/text; code pleatfs check --repair mnt; code pleatfs check mnt
            pleatfs get mnt d/text - | cmp - text; pleatfs set --codec lz4 mnt/d > /dev/null
            pleatfs info mnt/d | grep -c 'new files get codec=lz4'; pleatfs set --clear mnt/d > /dev/null
        done; is_mounted mnt; pleatfs unmount mnt"#.to_string();
    Scratch::as_both(with_samples, &script, "8 4 0 1 0 1\n0 4 0 1 0 1\n");
}

#[test]
fn the_list_follows_moves_and_status_names_what_is_down() {
    needs!(root, "setpriv");
    let script = r#"
        states() { pleatfs status > said && echo -n 'well: ' || echo -n "$?: "; sed -n "s,^$S/,,p" said | xargs; }
        mkdir -p a/one two; cp text two; compress a/one; compress two; pleatfs mount --all; states
        pleatfs unmount a/one; pleatfs unmount two; states; pleatfs mount --all; cmp text two/text
        mv a b; states; grep -c 'has moved' said; pleatfs mount b/one
        pleatfs unmount b/one; pleatfs unmount two; mv two three
        refuses two pleatfs mount --all; pleatfs mount three; states
        pleatfs unmount three; chmod 700 three three/.pleatfs; rm -rf three; states
        refuses forgets pleatfs status --clear; states; uncompress b/one; pleatfs status"#;
    let expected = "well: a/one: ok two: ok\n8: a/one: unmounted two: unmounted\nwell: b/one: ok two: ok\n1\n\
        well: b/one: ok three: ok\n8: b/one: ok three: unmounted\nwell: b/one: ok\nnothing is mounted\n";
    Scratch::as_both(with_samples, script, expected);
}

#[test]
fn status_is_not_ok_once_the_store_is_deleted() {
    needs!();
    let scratch = Scratch::mounted("");
    scratch.sh("rmdir store");
    let status = scratch.json(1, "pleatfs status --json mnt");
    assert!(status[0]["advice"].as_str().unwrap().contains("deleted"), "{status}");
}

#[test]
fn uncompress_takes_a_moved_directory_off_the_list() {
    needs!();
    let script =
        "mkdir -p a/mnt; compress a/mnt; mv a b; uncompress b/mnt; ls state/pleatfs/directories";
    assert_eq!(Scratch::new().run(script), "");
}
