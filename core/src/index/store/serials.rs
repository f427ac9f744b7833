//! The serial of each slot's item, in four bytes until the stream has had two billion arrivals.

use super::Slot;

/// The halves of the serials. Each list ends at the last slot in which that half has been other than zero.
#[derive(Default)]
pub(super) struct Serials {
    low: Vec<u32>,
    high: Vec<u32>,
}

impl Serials {
    pub(super) fn get(&self, slot: Slot) -> u64 {
        let half = |halves: &[u32]| halves.get(slot as usize).copied().map_or(0, u64::from);
        half(&self.high) << 32 | half(&self.low)
    }

    #[inline]
    pub(super) fn set(&mut self, slot: Slot, serial: u64) {
        for (halves, half) in [(&mut self.low, serial as u32), (&mut self.high, (serial >> 32) as u32)] {
            if half != 0 && halves.len() <= slot as usize {
                halves.resize(slot as usize + 1, 0);
            }
            halves.get_mut(slot as usize).into_iter().for_each(|place| *place = half);
        }
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&self.low[..]) + size_of_val(&self.high[..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_has_its_last_serial_however_large_that_and_the_others_are() {
        let (mut serials, mut expected) = (Serials::default(), [0; 5]);
        for (slot, serial) in [(0, 0), (1, 7), (3, 1 << 32), (2, u64::MAX), (3, 9), (4, 1 << 31), (2, 0)] {
            serials.set(slot, serial);
            expected[slot as usize] = serial;
            assert_eq!([0, 1, 2, 3, 4].map(|slot| serials.get(slot)), expected);
        }
    }
}
