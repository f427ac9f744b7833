use super::eviction::LIVE_PER_DEAD;
use super::*;
use crate::item::Attributes;
use crate::item::vector::Vector;

#[test]
fn an_id_that_keeps_expiring_and_returning_has_one_entry() {
    let mut store = Store::new(1);
    let item = Item::new("again", Attributes::default(), Vector::Sparse(&[]));
    let (key, mut sizes) = (IdHash::of(item.id()), Vec::new());
    for serial in 0..200 {
        store.withdraw_replaced(&item, key);
        let slot = store.insert(item.clone(), key, &TableSet::all(1), serial);
        assert_eq!((store.find(b"again"), store.take_withdrawn()), (Some(slot), None));
        store.evict_each([(slot, 0); 2].into_iter());
        assert_eq!((store.find(b"again"), store.len(), store.copies()), (None, 0, 0));
        sizes.push(store.ids().unwrap().bytes());
    }
    assert_eq!(sizes.first(), sizes.last());
}

#[test]
fn ids_take_no_memory_until_one_is_sought_and_then_all_live_ones_are_found() {
    let mut store = Store::new(1);
    let insert = |store: &mut Store, number: u64| {
        let item = Item::new(&number.to_string(), Attributes::default(), Vector::Sparse(&[]));
        store.insert(item.clone(), IdHash::of(item.id()), &TableSet::all(1), number)
    };
    let mut slots: Vec<_> = (0..500).map(|number| insert(&mut store, number)).collect();
    store.insert_representative(store.get(slots[0]).unwrap().representative(), &TableSet::all(1));
    slots.iter().step_by(3).for_each(|&slot| store.remove(slot));
    assert!(store.ids().is_none());
    assert_eq!(store.find(b""), None);
    slots.push(insert(&mut store, 500));
    for (number, slot) in slots.into_iter().enumerate() {
        assert_eq!(store.find(number.to_string().as_bytes()), (number % 3 != 0).then_some(slot));
    }
}

#[test]
fn an_endless_stream_reuses_its_slots() {
    const LIVE: usize = 1000;
    let mut store = Store::new(2);
    for number in 0..50 * LIVE {
        let item = Item::new(&number.to_string(), Attributes::default(), Vector::Sparse(&[]));
        let key = IdHash::of(item.id());
        store.insert(item, key, &[0, 1].into_iter().collect(), number as u64);
        if let Some(old) = number.checked_sub(LIVE) {
            store.withdraw(old.to_string().as_bytes());
        }
        if store.has_many_dead_copies() {
            store.begin_sweep();
            store.reclaim();
        }
    }
    assert_eq!((store.len(), store.copies()), (LIVE, 2 * LIVE));
    assert!(store.slots() <= LIVE + LIVE / LIVE_PER_DEAD + 1, "{} slots", store.slots());
}
