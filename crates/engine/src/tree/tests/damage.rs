//! Damage to a page that is reused, or that the writer reads.

use super::*;

const KEYS: Range<u32> = 0..3000;

fn find(file: &dyn File, text: &[u8]) -> u64 {
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read(0, &mut bytes).unwrap();
    bytes.windows(text.len()).position(|window| window == text).unwrap() as u64
}

#[test]
fn a_page_is_checked_again_when_it_is_reused() {
    let (_directory, disk) = os_disk();
    let (file, mut tree) = create(&disk);
    for number in 1..12 {
        write_round(&mut tree, KEYS, number);
        whole_round(&file.snapshot().unwrap(), KEYS);
    }
    for number in 100..106u64 {
        write_round(&mut tree, KEYS, number);
        let (raw, snapshot) = (raw(&disk), file.snapshot().unwrap());
        let at = find(&*raw, &number.to_le_bytes().repeat(12));
        raw.write(at, &[0]).unwrap();
        assert!(is_corrupted(&Model::of(&snapshot)));
        raw.write(at, &[number as u8]).unwrap();
        whole_round(&snapshot, KEYS);
    }
}

#[test]
fn verify_reads_the_file_and_not_what_was_checked_before() {
    let (_directory, disk) = os_disk();
    let (file, mut tree) = create(&disk);
    write_round(&mut tree, KEYS, 7);
    whole_round(&file.snapshot().unwrap(), KEYS);
    let at = find(&*raw(&disk), &7u64.to_le_bytes().repeat(12));
    raw(&disk).write(at, b"?").unwrap();
    let page = at - at % 4096;
    assert_eq!(file.verify().unwrap(), [format!("the page at byte {page} of the tree fails its checksum")]);
}

#[test]
fn neither_a_commit_nor_a_compaction_gives_a_damaged_page_a_fresh_checksum() {
    let disk = SimulatedDisk::new(1);
    write_round(&mut create(&disk).1, KEYS, 7);
    let every_tenth: Batch = round(KEYS, 8).into_iter().step_by(10).collect();
    for compacts in [false, true] {
        let disk = disk_with(bytes_of(&disk));
        let file = handle(&disk, Access::Write);
        // Without a cache, since a debug build of redb reads every page as it opens.
        let mut tree = Tree::open(&file, 0).unwrap();
        raw(&disk).write(find(&*raw(&disk), &7u64.to_le_bytes().repeat(12)), b"?").unwrap();
        let outcome =
            if compacts { tree.try_compact().map(drop) } else { apply(&mut tree, &every_tenth, 8).map(drop) };
        assert!(is_corrupted(&outcome), "{outcome:?}");
        assert!(!tree.is_current().unwrap());
        drop(tree);
        assert_eq!(file.verify().unwrap().len(), 1);
    }
}

#[test]
fn a_page_that_the_disk_changes_before_its_commit_is_noticed() {
    let disk = SimulatedDisk::new(1);
    let mut check = crate::tree::read_check::ReadCheck::new(disk.open(NAME, Access::Create).unwrap());
    check.note_write(4096, &[1; 4096]);
    check.check(4096, &[1; 4096]).unwrap();
    assert!(is_corrupted(&check.check(4096, &[0; 4096])));
}
