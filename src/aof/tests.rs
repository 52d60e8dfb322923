//! Reading the AOF's files.

use std::io::BufReader;

use super::{Manifest, Scan, ScanError};

#[test]
fn zeros_are_a_torn_tail_only_at_the_end() {
    let command = b"*1\r\n$3\r\n\0\0\0\r\n";
    let stop = |contents: &[u8]| {
        let mut scan = Scan::new(BufReader::with_capacity(2, contents), 0);
        let stop = std::iter::from_fn(|| scan.next(|_| Ok(())).transpose()).find_map(Result::err);
        (stop, scan.sound_bytes())
    };
    assert!(matches!(stop(command), (None, 13)));
    assert!(matches!(stop(&[&command[..], &[0; 9000]].concat()), (Some(ScanError::Torn), 13)));
    assert!(matches!(stop(&[&command[..], &[0; 9000], command].concat()), (Some(ScanError::Damaged(_)), 13)));
}

#[test]
fn a_manifest_is_read_as_redis_writes_it() {
    let text = "file \"a b\" seq 2 type b\nfile old seq 1 type h\nfile i seq 3 type i\n";
    let later = "# note\nseq 2 type b file \"a b\"\nfile old seq 1 type h\nfile i seq 3 type i startoffset 7\n";
    assert_eq!(Manifest::parse(later.as_bytes()).unwrap().to_string(), text);
    for bad in ["", "\n", "file ../a seq 1 type b\n", "file a seq 0 type b\n", "file a seq 1 type x\n", &text.repeat(2)]
    {
        assert!(Manifest::parse(bad.as_bytes()).is_err(), "{bad:?}");
    }
}
