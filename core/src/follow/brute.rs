//! The paper's BFM: score every object.

use std::sync::Arc;

use super::Method;
use super::best::BestObjects;
use super::objects::{ElementMarks, Objects, WindowQuery};

/// The `brute` method.
pub(super) struct Brute {
    objects: Arc<Objects>,
    marks: ElementMarks,
}

impl Brute {
    pub(super) fn new(objects: Arc<Objects>) -> Self {
        Self { marks: ElementMarks::new(&objects), objects }
    }
}

impl Method for Brute {
    fn search(&mut self, query: &WindowQuery, best: &mut BestObjects) -> usize {
        self.marks.replace(&query.elements);
        for (object, elements) in self.objects.iter() {
            best.offer(best.hit(object, elements.len() as u32, self.marks.overlap(elements)));
        }
        self.objects.count()
    }
}
