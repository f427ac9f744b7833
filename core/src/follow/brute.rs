//! The paper's BFM: score every object.

use std::sync::Arc;

use super::Method;
use super::best::Best;
use super::objects::{Marks, Objects, Query};

pub(super) struct Brute {
    objects: Arc<Objects>,
    marks: Marks,
}

impl Brute {
    pub(super) fn new(objects: Arc<Objects>) -> Self {
        Self { marks: Marks::new(&objects), objects }
    }
}

impl Method for Brute {
    fn search(&mut self, query: &Query, best: &mut Best) -> usize {
        self.marks.replace(&query.elements);
        for (object, elements) in self.objects.iter() {
            best.offer(best.hit(object, elements.len() as u32, self.marks.overlap(elements)));
        }
        self.objects.count()
    }
}
