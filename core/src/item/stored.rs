//! An item as it is stored and sent: field by field, so that its layout in memory is free to change.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::{ByteBuf, Bytes};
use smallvec::SmallVec;

use super::vector::{Feature, Vector};
use super::{Attributes, Item, LONGEST_VECTOR};
use crate::record::Id;

const _: () = assert!(cfg!(target_endian = "little"), "vectors are stored as they are in memory");

impl Serialize for Item {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Attributes { time, quality, popularity, meta } = self.attributes();
        let is_dense = matches!(self.vector(), Vector::Dense(_));
        let vector = Bytes::new(self.vector().bytes());
        (self.name(), time, quality, popularity, meta, is_dense, vector).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Item {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (id, time, quality, popularity, meta, is_dense, bytes): (
            Id,
            _,
            _,
            _,
            Option<String>,
            bool,
            ByteBuf,
        ) = Deserialize::deserialize(deserializer)?;
        let (words, rest) = bytes.as_chunks();
        let words: SmallVec<[u64; 64]> = words.iter().copied().map(u64::from_le_bytes).collect();
        let vector = match is_dense {
            true => Vector::Dense(bytemuck::cast_slice(&words)),
            false => Vector::Sparse(bytemuck::cast_slice::<_, Feature>(&words)),
        };
        if !rest.is_empty() || words.len() > LONGEST_VECTOR || !vector.can_be_scored() {
            return Err(D::Error::custom("an item's vector is malformed"));
        }
        Ok(Self::new(&id, Attributes { time, quality, popularity, meta: meta.as_deref() }, vector))
    }
}
