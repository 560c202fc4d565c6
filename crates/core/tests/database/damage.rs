use cairnkv_core::*;

use crate::support::*;

#[test]
fn verify_notices_any_row_that_is_changed_or_lost() {
    let (database, engine) = Exposed::database();
    let store = create(&database, "s");
    let dictionary = database.offer_dictionary(store, b"table");
    let expiring = Put { key: b"b", dictionary, ttl: Ttl::Millis(3_600_000), ..Put::default() };
    write(&database, &[put(store, b"a", b"1"), Op::Put(store, expiring)]).unwrap();
    let is_sound = || database.verify().is_ok_and(|found| found.ok);

    for (row, sealed) in engine.rows() {
        let mut flipped = sealed.clone();
        flipped[1] ^= 1;
        for damaged in [Some(&flipped[..]), None] {
            engine.set(&row, damaged);
            assert!(!is_sound(), "{row:?} as {damaged:?} went unnoticed");
            engine.set(&row, Some(&sealed));
            assert!(is_sound());
        }
    }
}

#[test]
fn a_damaged_record_is_corrupted_and_its_neighbours_still_read() {
    let (database, engine) = Exposed::database();
    let store = create(&database, "s");
    write(&database, &[put(store, b"a", b"first"), put(store, b"b", b"second")]).unwrap();
    let (row, mut sealed) = engine.rows().pop().unwrap();
    sealed[3] ^= 1;
    engine.set(&row, Some(&sealed));
    assert_eq!(get(&database, store, b"b").unwrap_err().code(), "CORRUPTED");
    assert_eq!(get(&database, store, b"a").unwrap(), Some(b"first".into()));
}
