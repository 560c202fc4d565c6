//! Stands between redb and its file, because redb follows a child pointer without checking it.
//!
//! A pointer beyond the file would fail a read, after which redb refuses all others as if the disk
//! were at fault. One with a damaged size would have it allocate up to 4 GiB. Both get a blank page
//! instead, which redb takes for the damage that it is, and the rest of the tree stays readable.

use std::io::ErrorKind::UnexpectedEof;
use std::ops::Bound;

use redb::{BackendError, StorageBackend};

const PAGE_BYTES: u64 = 4096;
const BRANCH: u8 = 2;
/// A branch's head is followed by a checksum for each child, and then by a pointer to each.
const HEAD_BYTES: usize = 8;
const CHECKSUM_BYTES: usize = 16;
const POINTER_BYTES: usize = 8;
/// A child up to this size is cheap to try, so the file's length is not asked for.
const HARMLESS_BYTES: u64 = 1 << 20;

type Outcome<T> = Result<T, BackendError>;

#[derive(Debug)]
pub(super) struct Screened<B>(pub B);

/// The size of the largest child, if `page` is a branch.
fn largest_child(page: &[u8]) -> Option<u64> {
    let &[BRANCH, _, low, high, ..] = page else { return None };
    let children = usize::from(u16::from_le_bytes([low, high])) + 1;
    let pointers = page.get(HEAD_BYTES + children * CHECKSUM_BYTES..)?.chunks_exact(POINTER_BYTES);
    // A pointer's top five bits say how many times the page size is doubled.
    pointers.take(children).map(|pointer| PAGE_BYTES << (pointer[POINTER_BYTES - 1] >> 3)).max()
}

macro_rules! pass_on {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $answer:ty;)*) => {$(
        fn $name(&self, $($argument: $kind),*) -> Outcome<$answer> {
            self.0.$name($($argument),*)
        }
    )*};
}

impl<B: StorageBackend> StorageBackend for Screened<B> {
    fn read(&self, offset: u64, out: &mut [u8]) -> Outcome<()> {
        let is_damage = match self.0.read(offset, out) {
            header if offset < PAGE_BYTES => return header,
            Err(BackendError::Io(error)) if error.kind() == UnexpectedEof => true,
            Err(error) => return Err(error),
            Ok(()) => match largest_child(out) {
                Some(bytes) if bytes > HARMLESS_BYTES => bytes > self.0.len()?,
                _ => false,
            },
        };
        if is_damage {
            out.fill(0);
        }
        Ok(())
    }

    pass_on! {
        len() -> u64;
        set_len(size: u64) -> ();
        sync_data() -> ();
        write(offset: u64, data: &[u8]) -> ();
        close() -> ();
        try_lock_range(start: Bound<u64>, end: Bound<u64>) -> bool;
        try_lock_shared_range(start: Bound<u64>, end: Bound<u64>) -> bool;
        query_lock_range(start: Bound<u64>, end: Bound<u64>) -> bool;
        lock_range(start: Bound<u64>, end: Bound<u64>) -> ();
        lock_shared_range(start: Bound<u64>, end: Bound<u64>) -> ();
        unlock_range(start: Bound<u64>, end: Bound<u64>) -> ();
    }
}
