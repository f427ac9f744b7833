//! The centre and the centroids by which dense vectors are sketched. This is a stored format: names may be
//! added, but never changed.

use serde::{Deserialize, Serialize};

use crate::item::vector::Vector;
use crate::kernels::DENSE_LANES;

/// The most cells that a codebook may have.
pub(crate) const MOST_CELLS: usize = 8192;

/// What has been learnt from a sample of the live vectors. Its vectors have the scale and padding of items.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Codebook {
    /// The mean of the vectors. A vector less the centre is its *residual*.
    #[serde(with = "packed")]
    pub(crate) centre: Vec<i16>,
    /// Nearly all residuals have lengths in this range. It matters only to speed.
    pub(crate) lengths: (f32, f32),
    /// The directions around which the residuals cluster, end to end. Without any, there is one cell.
    #[serde(with = "packed")]
    pub(crate) centroids: Vec<i16>,
    /// A pair counts if the *gap* of the item's cell is at most this times the pair's distance. The gap is
    /// how much less the query's residual projects on that cell's centroid than on its best.
    pub(crate) reach: f32,
    /// The median distance of the pairs that the reach was fitted on. Pairs that are more distant also lie in
    /// more distant cells, so for them the gap may grow with the square of the distance.
    pub(crate) fitted_distance: f32,
    /// A pair also counts if the gap is at most this, however close the pair is.
    pub(crate) least_gap: f32,
    /// The number of live items that the codebook was trained for.
    pub(crate) live_items: u64,
    /// The mean squared distance of a residual from the line of its centroid, for vectors that took no part
    /// in the training.
    pub(crate) error: f64,
    /// The latest serial among the items that were sampled.
    pub(crate) latest_serial: u64,
}

impl Codebook {
    /// The codebook with which a stream begins: one cell, and a centre at the origin.
    pub(crate) fn untrained(dimension: usize) -> Self {
        Self::of_centre(vec![0; dimension.next_multiple_of(DENSE_LANES)])
    }

    /// A codebook with one cell.
    pub(crate) fn of_centre(centre: Vec<i16>) -> Self {
        Self {
            centre,
            lengths: (1.0, 1.0),
            centroids: Vec::new(),
            reach: 0.0,
            fitted_distance: 0.0,
            least_gap: 0.0,
            live_items: 0,
            error: 0.0,
            latest_serial: 0,
        }
    }

    pub(crate) fn centroids(&self) -> std::slice::ChunksExact<'_, i16> {
        self.centroids.chunks_exact(self.centre.len())
    }

    /// Whether this could be a codebook for vectors of this `dimension`. It checks one from a checkpoint.
    pub(crate) fn fits(&self, dimension: usize) -> bool {
        let is_short =
            |values: &[i16]| values.iter().all(|&value| value == 0) || Vector::Dense(values).can_be_scored();
        self.centre.len() == dimension.next_multiple_of(DENSE_LANES)
            && self.centroids.len().is_multiple_of(self.centre.len())
            && self.centroids().len() <= MOST_CELLS
            && self.centroids().chain([&self.centre[..]]).all(is_short)
            && (0.0..=self.lengths.1).contains(&self.lengths.0)
            && self.reach >= 0.0
            && self.fitted_distance >= 0.0
            && self.least_gap >= 0.0
    }
}

/// Stores components as one string of bytes, which is a fraction of the size and the time of a list.
mod packed {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};
    use serde_bytes::ByteBuf;

    pub(super) fn serialize<S: Serializer>(values: &[i16], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(bytemuck::cast_slice(values))
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<i16>, D::Error> {
        match ByteBuf::deserialize(deserializer)?.as_chunks() {
            (pairs, []) => Ok(pairs.iter().copied().map(i16::from_le_bytes).collect()),
            _ => Err(D::Error::custom("a codebook's vector is malformed")),
        }
    }
}
