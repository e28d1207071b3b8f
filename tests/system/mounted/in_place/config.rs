//! A config that is damaged, or of a newer release.

use super::super::harness::{needs, with_samples};
use crate::support::Scratch;

#[test]
fn a_damaged_config_is_reported_and_stops_nothing() {
    needs!(root, "setpriv");
    let script = r#"mkdir mnt; cp text mnt; compress mnt
        code() { "$@" > said 2>&1 && echo -n '0 ' || echo -n "$? "; }
        harm() {
            pleatfs unmount mnt; chmod u+x mnt; config=mnt/.pleatfs/config.json; chmod u+w $config
            eval "$1"; chmod u-x mnt
        }
        for how in 'head -c 99 noise > $config' 'sed -i s/pack/pabk/ $config' 'truncate -s 1T $config'; do
            harm "$how"; code pleatfs check mnt; pleatfs mount mnt 2> /dev/null; cmp text mnt/text
            code pleatfs status mnt; grep -q config.json said; code pleatfs check mnt; grep -q config.json said
            code pleatfs check --repair mnt; code pleatfs check mnt; code pleatfs status mnt; compress mnt
            harm "$how"; compress mnt; code pleatfs check mnt; echo
        done
        harm ': > $config'; uncompress mnt; cmp text mnt/text; ls -A mnt"#;
    Scratch::as_both(with_samples, script, &("4 1 4 1 0 0 0 \n".repeat(3) + "text\n"));
}

#[test]
fn a_damaged_config_lets_nobody_in_who_may_have_been_kept_out() {
    needs!(root, "setpriv");
    let script = r#"mkdir mnt; cp text mnt; compress --allow-root -o nosuid mnt; pleatfs unmount mnt
        is_closed() { refuses denied $NOBODY cat mnt/text; findmnt -no OPTIONS mnt | grep -c nosuid; }
        echo harm > mnt/.pleatfs/config.json; pleatfs mount mnt 2> /dev/null; is_closed
        pleatfs check --repair mnt > /dev/null || true; pleatfs unmount mnt; pleatfs mount mnt; is_closed
        pleatfs unmount mnt; compress --clear-options mnt; pleatfs unmount mnt
        sed -i s/pack/pabk/ mnt/.pleatfs/config.json; pleatfs mount mnt 2> /dev/null; $NOBODY cmp text mnt/text"#;
    assert_eq!(with_samples().with_nobody(script), "1\n1\n");
}

#[test]
fn a_newer_config_is_refused_and_a_missing_one_is_made() {
    needs!(root);
    let script = r#"mkdir mnt; cp text mnt; compress mnt; pleatfs unmount mnt; config=mnt/.pleatfs/config.json
        echo '{"version": 2}' > $config; refuses 'version 2, of a newer' pleatfs mount mnt
        refuses 'version 2, of a newer' pleatfs check --repair mnt; cat $config
        rm $config; pleatfs mount mnt; cmp text mnt/text"#;
    assert_eq!(with_samples().run(script), "{\"version\": 2}\n");
}
