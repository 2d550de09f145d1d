//! Reads a page of a list as it arrives, one item at a time.
//!
//! A page is 500 objects, and tenants decide how large those are. Held whole, it could be 750 MB.

use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PageMeta {
    pub resource_version: String,
    pub r#continue: String,
}

#[derive(Default)]
pub struct PageReader {
    /// What has arrived and has not been read.
    buffer: Vec<u8>,
    /// A value that was cut off is tried again only at twice the length, so that a large one is not read over and over.
    awaited: usize,
    place: Place,
    meta: Option<PageMeta>,
}

#[derive(Default, PartialEq)]
enum Place {
    #[default]
    Start,
    Key,
    Value(String),
    Items,
    End,
}

impl PageReader {
    /// Takes more of the page, and hands each item that is now whole to `take`.
    pub fn feed<T: DeserializeOwned>(&mut self, bytes: &[u8], take: &mut impl FnMut(T)) -> Result<(), String> {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() > 2 * super::calls::MAX_OBJECT_BYTES {
            return Err("it holds something larger than any object".into());
        }
        if self.buffer.len() < self.awaited { Ok(()) } else { self.read(take) }
    }

    /// Fails unless the whole page has arrived.
    pub fn finish<T: DeserializeOwned>(mut self, take: &mut impl FnMut(T)) -> Result<PageMeta, String> {
        self.read(take)?;
        self.meta.filter(|_| self.place == Place::End).ok_or_else(|| "it is not a whole list".into())
    }

    fn read<T: DeserializeOwned>(&mut self, take: &mut impl FnMut(T)) -> Result<(), String> {
        let mut at = 0;
        while let Some(gap) = self.buffer[at..].iter().position(|byte| !b" \t\r\n,:".contains(byte)) {
            at += gap;
            let rest = &self.buffer[at..];
            let step = match (&self.place, rest[0]) {
                (Place::Start, b'{') | (Place::Items, b']') => Some((1, Place::Key)),
                (Place::Key, b'}') => Some((1, Place::End)),
                (Place::Key, _) => value(rest)?.map(|(key, length)| (length, Place::Value(key))),
                (Place::Value(key), b'[') if key == "items" => Some((1, Place::Items)),
                (Place::Value(key), _) if key == "metadata" => value(rest)?.map(|(meta, length)| {
                    self.meta = Some(meta);
                    (length, Place::Key)
                }),
                (Place::Value(_), _) => value::<IgnoredAny>(rest)?.map(|(_, length)| (length, Place::Key)),
                (Place::Items, _) => value(rest)?.map(|(item, length)| {
                    take(item);
                    (length, Place::Items)
                }),
                (Place::Start | Place::End, _) => return Err("it is not a list".into()),
            };
            let Some((length, place)) = step else { break };
            (at, self.place) = (at + length, place);
        }
        self.buffer.drain(..at);
        self.awaited = 2 * self.buffer.len();
        Ok(())
    }
}

/// The value at the start of `bytes`, and its length. `None` if it is cut off.
fn value<T: DeserializeOwned>(bytes: &[u8]) -> Result<Option<(T, usize)>, String> {
    // Cut inside a number or a letter, it fails as if it were malformed.
    let is_whole =
        || serde_json::Deserializer::from_slice(bytes).into_iter::<IgnoredAny>().next().is_some_and(|it| it.is_ok());
    let mut values = serde_json::Deserializer::from_slice(bytes).into_iter();
    match values.next() {
        // A list ends in a brace, so a value that reaches the end of what has arrived may go on.
        Some(Ok(value)) => Ok(Some((value, values.byte_offset())).filter(|(_, length)| *length < bytes.len())),
        Some(Err(error)) if !error.is_eof() && is_whole() => Err(error.to_string()),
        _ => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(text: &str, piece: usize) -> Result<(Vec<Value>, String), String> {
        let (mut reader, mut items) = (PageReader::default(), Vec::new());
        let mut take = |item: Value| items.push(item);
        text.as_bytes().chunks(piece).try_for_each(|bytes| reader.feed(bytes, &mut take))?;
        let meta = reader.finish(&mut take)?;
        Ok((items, meta.r#continue))
    }

    #[test]
    fn a_page_reads_the_same_however_it_is_cut() {
        let items = vec![json!({"a": "]}\",:é\u{1F600}", "n": -1.5e3}), json!({"items": [{}], "t": true})];
        let page = json!({"apiVersion": "v1", "count": 125, "items": items, "metadata": {"continue": "next"}});
        for text in [page.to_string(), format!("{page:#}\n")] {
            for piece in 1..=text.len() {
                assert_eq!(read(&text, piece), Ok((items.clone(), "next".into())), "{piece}");
            }
        }
        assert_eq!(read(r#"{"metadata":{},"items":null}"#, 3), Ok((Vec::new(), String::new())));
    }

    #[test]
    fn a_page_that_is_cut_off_or_is_no_list_is_never_an_empty_one() {
        let text = r#"{"metadata":{},"items":[{"a":1},{"a":2}]}"#;
        (0..text.len()).for_each(|length| assert!(read(&text[..length], 4).is_err(), "{length}"));
        for other in ["<html>", "{}", "[]", r#"{"metadata":{},"items":[{"a":}]}"#] {
            assert!(read(other, 4).is_err(), "{other}");
        }
    }
}
