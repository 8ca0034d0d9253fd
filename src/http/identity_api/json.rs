//! Request bodies, whose names are read in any letter case, as ASP.NET reads them.

use serde::de::{DeserializeOwned, Deserializer, Visitor};
use serde_json::{Map, Value};

use crate::http::json::object;

/// `None` unless it is an object with the members of `T`, and without a NUL, which PostgreSQL cannot hold.
pub(super) fn parse<T: DeserializeOwned>(body: &[u8]) -> Option<T> {
    T::deserialize(AnyCase(object(body).ok()?)).ok()
}

struct AnyCase(Map<String, Value>);

impl<'de> Deserializer<'de> for AnyCase {
    type Error = serde_json::Error;

    /// Underscores are ignored too: what a response calls `refresh_token` can come back so.
    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        let known = self.0.into_iter().filter_map(|(name, value)| {
            let name = name.replace('_', "");
            fields.iter().find(|field| field.eq_ignore_ascii_case(&name)).map(|&field| (field.to_owned(), value))
        });
        Value::Object(known.collect()).deserialize_any(visitor)
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Self::Error> {
        Value::Object(self.0).deserialize_any(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}
