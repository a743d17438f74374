//! Protobuf's schemas, and its messages as JSON.

use std::{collections::BTreeMap, fmt::Write};

use anyhow::{Context, Result, anyhow};
use apache_avro::Decimal;
use arrow_schema::DataType;
use base64::{Engine, prelude::BASE64_STANDARD};
use datakit_connector::text::write_json_string;
use datakit_spec::calendar;
use prost::{Message, encoding::decode_varint};
use prost_reflect::{
    DynamicMessage, FieldDescriptor, FileDescriptor, Kind, MessageDescriptor, ReflectMessage, Value,
    prost_types::FileDescriptorProto,
};
use protox::file::{ChainFileResolver, File, FileResolver, GoogleFileResolver};

use super::{Member, avro::write_float, decimal_text};

const MAIN: &str = "(the message's schema)";
const TIMESTAMP: &str = "google.protobuf.Timestamp";
const DATE: &str = "google.type.Date";
const DECIMAL: &str = "confluent.type.Decimal";
/// The row of a change is the deepest message whose members count.
const DEEPEST: usize = 2;
/// What Confluent's clients import without registering it: each file, its package, and as much of it as matters here.
const IMPLIED: [(&str, &str, &str); 3] = [
    ("google/type/date.proto", "google.type", "message Date { int32 year = 1; int32 month = 2; int32 day = 3; }"),
    (
        "confluent/type/decimal.proto",
        "confluent.type",
        "message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }",
    ),
    (
        "confluent/meta.proto",
        "confluent",
        r#"import "google/protobuf/descriptor.proto";
           message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
           extend google.protobuf.FileOptions { Meta file_meta = 1088; }
           extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
           extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
           extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
           extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }"#,
    ),
];

/// By the names that they are imported by.
struct Registered(BTreeMap<String, String>);

impl FileResolver for Registered {
    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        let implied = IMPLIED
            .iter()
            .find(|it| it.0 == name)
            .map(|(_, package, body)| format!("syntax = \"proto3\"; package {package}; {body}"));
        let text = self.0.get(name).cloned().or(implied).ok_or_else(|| protox::Error::file_not_found(name))?;
        // A client may register the compiled form.
        match BASE64_STANDARD.decode(&text).ok().and_then(|bytes| FileDescriptorProto::decode(&*bytes).ok()) {
            Some(file) => Ok(File::from_file_descriptor_proto(FileDescriptorProto { name: Some(name.into()), ..file })),
            None => File::from_source(name, &text),
        }
    }
}

pub fn compile(text: &str, imports: Vec<(String, String)>) -> Result<FileDescriptor> {
    let mut files = ChainFileResolver::new();
    files.add(GoogleFileResolver::new());
    files.add(Registered(imports.into_iter().chain([(MAIN.into(), text.into())]).collect()));
    let mut compiler = protox::Compiler::with_file_resolver(files);
    compiler.open_file(MAIN).map_err(|error| anyhow!("{error}"))?;
    compiler.descriptor_pool().get_file_by_name(MAIN).context("it does not compile")
}

/// Takes from the start of a message the numbers that say which of its file's types it has.
pub fn take_type(file: &FileDescriptor, message: &mut &[u8]) -> Option<MessageDescriptor> {
    // Each is in zigzag, and none is negative.
    let mut number = || decode_varint(message).ok().map(|number| number as usize / 2);
    let count = number()?;
    let outermost = file.messages().nth(if count == 0 { 0 } else { number()? })?;
    (1..count).try_fold(outermost, |outer, _| outer.child_messages().nth(number()?))
}

pub fn describe(type_: &MessageDescriptor) -> Member {
    describe_kind(&Kind::Message(type_.clone()), 0)
}

fn describe_kind(kind: &Kind, depth: usize) -> Member {
    let member = |field: FieldDescriptor| {
        let is_many = field.is_list() || field.is_map();
        let member = if is_many { Member::named("json") } else { describe_kind(&field.kind(), depth + 1) };
        let mut default = String::new();
        let has_default = !field.supports_presence()
            && write(&field.kind(), &Value::default_value_for_field(&field), &mut default).is_ok();
        Member { number: Some(field.number()), default: has_default.then_some(default), ..member.called(field.name()) }
    };
    Member::of(match kind {
        Kind::Double => DataType::Float64,
        Kind::Float => DataType::Float32,
        Kind::Int32 | Kind::Sint32 | Kind::Sfixed32 => DataType::Int32,
        Kind::Int64 | Kind::Sint64 | Kind::Sfixed64 | Kind::Uint32 | Kind::Fixed32 => DataType::Int64,
        Kind::Uint64 | Kind::Fixed64 => DataType::Decimal128(20, 0),
        Kind::Bool => DataType::Boolean,
        Kind::String | Kind::Enum(_) => DataType::Utf8,
        Kind::Bytes => DataType::Binary,
        Kind::Message(type_) => {
            return match (type_.full_name(), wrapped(type_)) {
                (TIMESTAMP, _) => Member::timestamp(true),
                (DATE, _) => Member::of(DataType::Date32),
                (DECIMAL, _) => Member::named("decimal"),
                (_, Some(inner)) => describe_kind(&inner.kind(), depth),
                _ if depth < DEEPEST => Member::record(type_.fields().map(member).collect()),
                _ => Member::named("json"),
            };
        }
    })
}

/// The one field of a type such as `google.protobuf.StringValue`.
fn wrapped(type_: &MessageDescriptor) -> Option<FieldDescriptor> {
    type_.fields().next().filter(|_| type_.parent_file().name() == "google/protobuf/wrappers.proto")
}

/// Errors quote no value.
pub fn write_json(type_: &MessageDescriptor, message: &[u8], out: &mut String) -> Result<()> {
    let message = DynamicMessage::decode(type_.clone(), message)
        .ok()
        .context("the message is not what its Protobuf schema says")?;
    write_message(&message, out)
}

fn write_message(message: &DynamicMessage, out: &mut String) -> Result<()> {
    let type_ = message.descriptor();
    let number = |field: u32| {
        let value = message.get_field_by_number(field);
        value.and_then(|it| it.as_i64().or(it.as_i32().map(i64::from))).unwrap_or(0)
    };
    match (type_.full_name(), wrapped(&type_)) {
        (TIMESTAMP, _) => {
            out.push('"');
            calendar::write_timestamp(i128::from(number(1)) * 1_000_000_000 + i128::from(number(2)), true, out);
            out.push('"');
        }
        (DATE, _) => write!(out, "\"{:04}-{:02}-{:02}\"", number(1), number(2), number(3))?,
        (DECIMAL, _) => {
            let digits = message.get_field_by_number(1).and_then(|it| it.as_bytes().cloned()).unwrap_or_default();
            *out += &decimal_text(Decimal::new(digits)?, number(3)).context("a decimal's scale is too large")?
        }
        (_, Some(inner)) => write(&inner.kind(), &message.get_field(&inner), out)?,
        _ => {
            out.push('{');
            for (index, field) in type_.fields().enumerate() {
                out.extend((index > 0).then_some(','));
                write_json_string(field.name(), out);
                out.push(':');
                match field.supports_presence() && !message.has_field(&field) {
                    true => *out += "null",
                    false => write(&field.kind(), &message.get_field(&field), out)?,
                }
            }
            out.push('}');
        }
    }
    Ok(())
}

fn write(kind: &Kind, value: &Value, out: &mut String) -> Result<()> {
    match value {
        Value::Bool(flag) => write!(out, "{flag}")?,
        Value::I32(number) => write!(out, "{number}")?,
        Value::I64(number) => write!(out, "{number}")?,
        Value::U32(number) => write!(out, "{number}")?,
        Value::U64(number) => write!(out, "{number}")?,
        Value::F32(number) => write_float(number, number.is_finite(), out)?,
        Value::F64(number) => write_float(number, number.is_finite(), out)?,
        Value::String(text) => write_json_string(text, out),
        Value::Bytes(bytes) => write_json_string(&BASE64_STANDARD.encode(bytes), out),
        Value::EnumNumber(number) => match kind.as_enum().and_then(|type_| type_.get_value(*number)) {
            Some(known) => write_json_string(known.name(), out),
            None => write!(out, "{number}")?,
        },
        Value::Message(message) => write_message(message, out)?,
        Value::List(items) => {
            out.push('[');
            for (index, item) in items.iter().enumerate() {
                out.extend((index > 0).then_some(','));
                write(kind, item, out)?;
            }
            out.push(']');
        }
        Value::Map(entries) => {
            let of_values = kind.as_message().context("a map has no type")?.map_entry_value_field().kind();
            out.push('{');
            for (index, (key, value)) in BTreeMap::from_iter(entries).into_iter().enumerate() {
                let mut name = key.as_str().unwrap_or_default().to_string();
                if key.as_str().is_none() {
                    write(kind, &key.clone().into(), &mut name)?;
                }
                out.extend((index > 0).then_some(','));
                write_json_string(&name, out);
                out.push(':');
                write(&of_values, value, out)?;
            }
            out.push('}');
        }
    }
    Ok(())
}
