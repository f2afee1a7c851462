//! A [`Node`] into typed values, through serde.
//!
//! The short forms live here, so that they hold for every key and for tags too: an item for
//! a list of one, and `true` or `false` for a section with its defaults or none.

use std::str::FromStr;

use serde::de::{self, DeserializeSeed, IntoDeserializer, Visitor};

use super::Fault;
use super::node::{Entry, Node, Origin, Text, Value, same_key};

pub fn from_node<T: de::DeserializeOwned>(node: &Node) -> Result<T, Fault> {
    read(std::marker::PhantomData, node)
}

fn read<'de, S: DeserializeSeed<'de>>(seed: S, node: &Node) -> Result<S::Value, Fault> {
    seed.deserialize(Reader(node)).map_err(|mut fault| {
        if let Value::Text(Text { text, origin: Origin::Environment(written) }) = &node.value {
            fault.message = fault.message.replace(&format!("`{}`", text.trim()), &format!("`{written}`"));
        }
        fault.on_line(node.line)
    })
}

/// `true` and `false` in their usual spellings.
pub fn flag(node: &Node) -> Option<bool> {
    let Value::Text(Text { text, .. }) = &node.value else { return None };
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

/// Reads a section that `false` switches off and `true` switches on with its defaults.
pub fn switch<'de, D: de::Deserializer<'de>, T: de::Deserialize<'de>>(from: D) -> Result<Option<T>, D::Error> {
    struct Switch<T>(std::marker::PhantomData<T>);
    impl<'de, T: de::Deserialize<'de>> Visitor<'de> for Switch<T> {
        type Value = Option<T>;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("true, false or a map")
        }

        fn visit_none<E>(self) -> Result<Self::Value, E> {
            Ok(None)
        }

        fn visit_some<D: de::Deserializer<'de>>(self, from: D) -> Result<Self::Value, D::Error> {
            T::deserialize(from).map(Some)
        }
    }
    from.deserialize_newtype_struct("switch", Switch(std::marker::PhantomData))
}

struct Reader<'a>(&'a Node);

impl<'a> Reader<'a> {
    fn text(&self, expected: &str) -> Result<&'a str, Fault> {
        match &self.0.value {
            Value::Text(text) => Ok(&text.text),
            _ => Err(self.mismatch(expected)),
        }
    }

    fn number<T: FromStr>(&self, expected: &str) -> Result<T, Fault> {
        self.text(expected)?.trim().parse().map_err(|_| self.mismatch(expected))
    }

    fn mismatch(&self, expected: &str) -> Fault {
        let found = match &self.0.value {
            Value::Null => "nothing".to_owned(),
            Value::Text(text) => format!("`{}`", text.text.trim()),
            Value::List(_) => "a list".to_owned(),
            Value::Map(_) => "a map".to_owned(),
        };
        Fault::new(format!("expected {expected}, found {found}"))
    }

    fn map<'de, V: Visitor<'de>>(self, fields: &'static [&'static str], visitor: V) -> Result<V::Value, Fault> {
        match &self.0.value {
            Value::Map(_) | Value::Null => visitor.visit_map(Entries { rest: self.0.entries(), fields }),
            _ if fields.is_empty() => Err(self.mismatch("a map of `name: value`")),
            // Not quoted: `admin: TOKEN` would put a secret in the log.
            _ => Err(Fault::new(format!("expected a map with the keys {}", fields.join(", ")))),
        }
    }
}

macro_rules! numbers {
    ($($method:ident $visit:ident $expected:literal,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
            visitor.$visit(self.number($expected)?)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Reader<'_> {
    type Error = Fault;

    numbers! {
        deserialize_u16 visit_u16 "a whole number up to 65535",
        deserialize_u32 visit_u32 "a whole number",
        deserialize_u64 visit_u64 "a whole number",
        deserialize_f64 visit_f64 "a number",
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 f32 char str bytes byte_buf unit unit_struct tuple tuple_struct identifier
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.0.value {
            Value::List(_) => self.deserialize_seq(visitor),
            _ => self.deserialize_string(visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_str(self.text("a single value")?)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_unit()
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_bool(flag(self.0).ok_or_else(|| self.mismatch("true or false"))?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        // An empty `allow:` must not silently mean "everyone".
        match self.0.value {
            Value::Null => Err(Fault::new("the value is missing; give one, or remove the key")),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Result<V::Value, Fault> {
        match (name, flag(self.0)) {
            ("switch", Some(false)) => visitor.visit_none(),
            ("switch", Some(true)) => visitor.visit_some(Reader(&Node::default())),
            ("switch", None) => self.deserialize_option(visitor),
            _ => visitor.visit_newtype_struct(self),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let words: Vec<_>;
        let items = match &self.0.value {
            Value::Null => &[],
            Value::List(items) => items.as_slice(),
            Value::Text(Text { text, origin: Origin::Tag }) => {
                words = text.split_whitespace().map(|word| Node::text(word, Origin::Tag)).collect();
                &words
            }
            _ => std::slice::from_ref(self.0),
        };
        visitor.visit_seq(Items(items.iter().enumerate()))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.map(&[], visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        self.map(fields, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let given = self.text(&format!("one of {}", variants.join(", ")))?;
        visitor.visit_enum(spelling(given, variants).into_deserializer())
    }
}

/// The known name that `given` spells, else `given`.
fn spelling<'a>(given: &'a str, names: &[&'static str]) -> &'a str {
    names.iter().copied().find(|name| same_key(name, given)).unwrap_or(given.trim())
}

struct Items<'a>(std::iter::Enumerate<std::slice::Iter<'a, Node>>);

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Fault> {
        self.0.next().map(|(at, node)| read(seed, node).map_err(|fault| fault.under(at))).transpose()
    }
}

struct Entries<'a> {
    rest: &'a [Entry],
    fields: &'static [&'static str],
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Fault> {
        let Some(entry) = self.rest.first() else { return Ok(None) };
        seed.deserialize(spelling(&entry.key, self.fields).into_deserializer())
            .map(Some)
            .map_err(|fault: Fault| fault.under(&entry.key).on_line(entry.line))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        let entry = self.rest.split_off_first().ok_or_else(|| Fault::new("a value without a key"))?;
        read(seed, &entry.node).map_err(|mut fault| {
            // The parser places a missing value on the line that follows.
            if entry.node.value == Value::Null && entry.line > 0 {
                fault.line = Some(entry.line);
            }
            fault.under(&entry.key)
        })
    }
}
