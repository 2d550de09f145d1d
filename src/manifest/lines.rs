//! Where each field of a document stands in its file.

use std::fmt;

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, SeqAccess, Visitor},
};
use serde_saphyr::Spanned;

/// The fields of a mapping, or the items of a sequence, each by key or index and with its line.
#[derive(Clone, Debug, Default)]
pub struct Lines(Vec<(String, u64, Lines)>);

impl Lines {
    pub fn take(self, key: &str) -> Self {
        self.0.into_iter().find(|(name, ..)| name == key).map(|(.., lines)| lines).unwrap_or_default()
    }

    pub fn into_items(self) -> impl Iterator<Item = Self> {
        self.0.into_iter().map(|(.., lines)| lines)
    }

    fn child(&self, key: &str) -> Option<(u64, &Self)> {
        self.0.iter().find(|(name, ..)| name == key).map(|(_, line, lines)| (*line, lines))
    }

    /// The line of a field such as `spec.triggers[0].value`, or of the nearest one around it that is there.
    pub fn find(&self, field: &str) -> u64 {
        let first = (self.0.first().map_or(1, |(_, line, _)| *line), self);
        let mut steps = field.split(['.', '[', ']']).filter(|step| !step.is_empty());
        std::iter::successors(Some(first), |(_, lines)| lines.child(steps.next()?)).last().map_or(1, |(line, _)| line)
    }
}

impl<'de> Deserialize<'de> for Lines {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

macro_rules! leaves {
    ($($visit:ident: $type:ty),*) => {
        $(fn $visit<E>(self, _: $type) -> Result<Self, E> { Ok(self) })*
    };
}

impl<'de> Visitor<'de> for Lines {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    leaves!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_f64: f64, visit_str: &str, visit_bytes: &[u8]);

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_none<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element::<Spanned<Self>>()? {
            self.0.push((self.0.len().to_string(), item.referenced.line(), item.value));
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut fields: A) -> Result<Self, A::Error> {
        while let Some((key, lines)) = fields.next_entry::<Spanned<String>, Self>()? {
            self.0.push((key.value, key.referenced.line(), lines));
        }
        Ok(self)
    }
}
