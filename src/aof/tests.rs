//! The folder's steps, on a disk that fails at each of its operations in turn, and then loses power.

use std::io::{self, BufReader, Write};

use super::{Folder, Manifest, Scan, ScanError, Since, Tail};
use crate::disk::Fragile;

/// A server under `appendfsync always`, whose data is its whole log.
struct Model<'a> {
    disk: &'a Fragile,
    tail: Option<Tail>,
    log: Vec<u8>,
    acknowledged_bytes: usize,
}

fn open(disk: &Fragile) -> io::Result<Folder<'_>> {
    Folder::open(disk, "/data/log".into(), "a b.aof".into())
}

impl Model<'_> {
    fn write(&mut self, is_listed: bool) -> io::Result<()> {
        let unit = format!("*1\r\n$5\r\nMULTI\r\n*1\r\n$6\r\n{:06}\r\n*1\r\n$4\r\nEXEC\r\n", self.log.len());
        self.log.extend(unit.as_bytes());
        let tail = self.tail.as_mut().ok_or(io::ErrorKind::NotFound)?;
        tail.push(unit.as_bytes());
        tail.write(true)?;
        if is_listed {
            self.acknowledged_bytes = self.log.len();
        }
        Ok(())
    }

    fn rewrite(&mut self) -> io::Result<()> {
        let mut folder = open(self.disk)?;
        let listed = self.tail.as_mut().filter(|tail| folder.lists(tail));
        let is_listed = listed.map(|tail| tail.write(true)).transpose()?.is_some();
        self.tail = Some(if is_listed { folder.add_increment()? } else { folder.add_provisional()? });
        let outcome = self.finish_rewrite(&mut folder, is_listed);
        self.tail.take_if(|_| outcome.is_err() && !is_listed).into_iter().for_each(|tail| tail.discard(self.disk));
        outcome?;
        self.acknowledged_bytes = self.log.len();
        folder.delete_history()
    }

    fn finish_rewrite(&mut self, folder: &mut Folder, is_listed: bool) -> io::Result<()> {
        let mut base = folder.draft_base()?;
        base.write_all(&self.log)?;
        self.write(is_listed)?;
        folder.adopt(
            base,
            false,
            if is_listed { Since::Listed } else { Since::Provisional(self.tail.as_mut().unwrap()) },
        )
    }

    fn live(&mut self) -> io::Result<()> {
        for is_switched_off in [false, false, true] {
            self.rewrite()?;
            self.write(true)?;
            self.write(true)?;
            self.tail.take_if(|_| is_switched_off);
        }
        self.rewrite()
    }

    fn check_what_a_start_would_load(&self) {
        let (folder, mut loaded, mut is_torn) = (open(self.disk).unwrap(), Vec::new(), false);
        for part in folder.manifest().parts() {
            let contents = self.disk.contents(&folder.path_of(part)).expect("a listed file exists");
            assert!(!is_torn || contents.is_empty(), "only the last file may be torn");
            let mut scan = Scan::new(&contents[..], 0);
            while let Some(units) = scan.next(|_| Ok(())).unwrap_or_else(|stop| {
                is_torn = true;
                assert!(matches!(stop, ScanError::Torn));
                None
            }) {
                loaded.extend(units);
            }
        }
        assert!(self.log.starts_with(&loaded), "the files hold a prefix of the log");
        assert!(loaded.len() >= self.acknowledged_bytes, "an acknowledged write is lost");
    }
}

fn model(disk: &Fragile) -> Model<'_> {
    Model { disk, tail: None, log: Vec::new(), acknowledged_bytes: 0 }
}

#[test]
fn no_failure_or_loss_of_power_loses_an_acknowledged_write() {
    let disk = Fragile::default();
    model(&disk).live().unwrap();
    assert!(disk.steps() > 100);
    for step in 0..disk.steps() {
        // The power goes at the failure, or at any of the first steps after the disk is mended.
        for more_steps in 0..40 {
            let disk = Fragile::default();
            let mut model = model(&disk);
            disk.fail_from(step);
            let _ = model.live();
            disk.mend();
            model.check_what_a_start_would_load();
            disk.fail_from(disk.steps() + more_steps);
            let _ = model.live();
            disk.mend();
            model.check_what_a_start_would_load();
            disk.lose_power();
            model.check_what_a_start_would_load();
        }
    }
}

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
