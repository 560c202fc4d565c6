//! Files that the first release left after a crash.

use super::*;

const KEYS: Range<u32> = 0..300;

/// Rounds 1 and 2 are in the two slots, under a header that is not closed and names no writer.
fn unclosed() -> Vec<u8> {
    let disk = SimulatedDisk::new(1);
    let (_, mut tree) = create(&disk);
    write_round(&mut tree, KEYS, 1);
    write_round(&mut tree, KEYS, 2);
    let mut bytes = bytes_of(&disk);
    bytes[32..40].fill(0);
    bytes
}

/// The round that a reader finds, which the writer must then build on.
fn recovered(bytes: Vec<u8>) -> u64 {
    let disk = disk_with(bytes);
    let snapshot = handle(&disk, Access::Read).snapshot().unwrap();
    let file = handle(&disk, Access::Write);
    let mut tree = Tree::open(&file, CACHE_BYTES).unwrap();
    let number = whole_round(&file.snapshot().unwrap(), KEYS);
    (3..6).for_each(|number| write_round(&mut tree, KEYS, number));
    assert_eq!(file.verify().unwrap(), [""; 0]);
    assert_eq!(whole_round(&snapshot, KEYS), number);
    number
}

#[test]
fn an_unflushed_flag_of_the_first_release_does_not_hide_its_last_commit() {
    let mut bytes = unclosed();
    bytes[FLAGS] |= UNFLUSHED;
    assert_eq!(recovered(bytes), 2);
}

#[test]
fn of_one_phase_commits_the_newer_counts_if_it_is_whole() {
    let mut whole = unclosed();
    whole[FLAGS] &= !TWO_PHASE;
    assert_eq!(recovered(whole.clone()), 2);

    let mut not_switched = whole.clone();
    not_switched[FLAGS] ^= PRIMARY;
    assert_eq!(recovered(not_switched), 2);

    let mut torn_slot = whole.clone();
    torn_slot[64 + 128 * usize::from(whole[FLAGS] & PRIMARY) + 20] ^= 1;
    assert_eq!(recovered(torn_slot), 1);

    let value = 2u64.to_le_bytes().repeat(12);
    let at = whole.windows(value.len()).position(|window| window == value).unwrap();
    whole[at] ^= 1;
    assert_eq!(recovered(whole), 1);
}
