//! An item as it is stored and sent: field by field, so that its layout in memory is free to change.

use std::borrow::Cow;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::{ByteBuf, Bytes};
use smallvec::SmallVec;

use super::vector::{Feature, Vector};
use super::{Attributes, Item, LONGEST_VECTOR};
use crate::record::Id;

const _: () = assert!(cfg!(target_endian = "little"), "vectors are stored as they are in memory");

/// A signature is stored with this byte after its words, which a sparse vector lacks.
const SIGNATURE_VERSION: u8 = 1;

impl Serialize for Item {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Attributes { time, quality, popularity, meta } = self.attributes();
        let is_dense = matches!(self.vector(), Vector::Dense(_));
        let mut bytes = Cow::Borrowed(self.vector().bytes());
        if let Vector::Signature(_) = self.vector() {
            bytes.to_mut().push(SIGNATURE_VERSION);
        }
        let vector = Bytes::new(&bytes);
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
        let vector = match (is_dense, rest) {
            (true, []) => Some(Vector::Dense(bytemuck::cast_slice(&words))),
            (false, []) => Some(Vector::Sparse(bytemuck::cast_slice::<_, Feature>(&words))),
            (false, [SIGNATURE_VERSION]) => Some(Vector::Signature(&words)),
            _ => None,
        };
        let Some(vector) = vector.filter(|vector| words.len() <= LONGEST_VECTOR && vector.can_be_scored())
        else {
            return Err(D::Error::custom("an item's vector is malformed"));
        };
        Ok(Self::new(&id, Attributes { time, quality, popularity, meta: meta.as_deref() }, vector))
    }
}
