//! YAML as a tree that remembers where each value is and how it was written.
//!
//! Scalars stay text until a schema gives their type, so that an unquoted `1.10` can still be the string it looks like.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use compact_str::CompactString;
use serde_json::Value;
use serde_saphyr::granit_parser::{Event, Marker, Options, Parser, ScalarStyle, StrInput};

const MAX_DEPTH: usize = 64;
/// What aliases may add to a file, beyond ten times its own size.
const ALIAS_ALLOWANCE: usize = 256 << 10;
/// The API server stores about 1.5 MiB an object.
const MAX_SCALAR: usize = 2 << 20;

/// Both count from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    /// From 1.
    pub line: u32,
    /// From 1.
    pub column: u32,
}

impl From<&Marker> for Position {
    fn from(marker: &Marker) -> Position {
        Position { line: marker.line() as u32, column: marker.col() as u32 + 1 }
    }
}

/// One value of a document, and its place.
#[derive(Clone, Debug)]
pub struct Node {
    /// For the value of a field, where its key is.
    pub at: Position,
    /// The value.
    pub content: Content,
}

/// What a node holds.
#[derive(Clone, Debug)]
pub enum Content {
    /// Nothing.
    Null,
    /// Unquoted, and so perhaps a number or a boolean.
    Plain(CompactString),
    /// Text, whatever it looks like.
    Quoted(CompactString),
    /// A sequence.
    List(Arc<[Node]>),
    /// A mapping, in the order of the file.
    Map(Arc<[(CompactString, Node)]>),
}

impl Node {
    /// A scalar's text.
    pub fn text(&self) -> Option<&str> {
        if let Content::Plain(text) | Content::Quoted(text) = &self.content { Some(text) } else { None }
    }

    /// A list's items, or none.
    pub fn items(&self) -> &[Node] {
        if let Content::List(items) = &self.content { items } else { &[] }
    }

    /// A mapping's keys and values, or none.
    pub fn fields(&self) -> &[(CompactString, Node)] {
        if let Content::Map(fields) = &self.content { fields } else { &[] }
    }

    /// The value of one key.
    pub fn get(&self, key: &str) -> Option<&Node> {
        self.fields().iter().find(|(name, _)| name == key).map(|(_, value)| value)
    }

    /// The node at a path like `spec.inputs[0].version`, or the nearest one on the way to it.
    pub fn nearest(&self, path: &str) -> &Node {
        let step = match path.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            Some((index, rest)) => index.parse().ok().and_then(|index: usize| Some((self.items().get(index)?, rest))),
            // A key may hold dots, so the longest that fits is taken.
            None => (self.fields().iter())
                .filter_map(|(key, value)| Some((value, path.trim_start_matches('.').strip_prefix(key.as_str())?)))
                .filter(|(_, rest)| rest.is_empty() || rest.starts_with(['.', '[']))
                .min_by_key(|(_, rest)| rest.len()),
        };
        step.map_or(self, |(node, rest)| node.nearest(rest))
    }

    /// The value where no schema applies. Digits that a number would not keep, like `007`, stay text.
    pub fn to_value(&self) -> Value {
        match &self.content {
            Content::Null => Value::Null,
            Content::Plain(text) => match text.as_str() {
                "true" | "True" | "TRUE" => true.into(),
                "false" | "False" | "FALSE" => false.into(),
                text => number(text).unwrap_or_else(|| text.into()),
            },
            Content::Quoted(text) => text.as_str().into(),
            Content::List(items) => items.iter().map(Node::to_value).collect(),
            Content::Map(fields) => fields.iter().map(|(key, value)| (key.as_str(), value.to_value())).collect(),
        }
    }

    /// One line of YAML that any reader takes as it would have taken the original.
    pub fn to_flow(&self) -> String {
        let is_word = |text: &str| text != "-" && text.chars().all(|c| c.is_ascii_alphanumeric() || "._+-".contains(c));
        let quoted = |text: &str| Value::from(text).to_string();
        match &self.content {
            Content::Null => "null".into(),
            Content::Plain(text) if is_word(text) => text.to_string(),
            Content::Plain(text) | Content::Quoted(text) => quoted(text),
            Content::List(items) => format!("[{}]", items.iter().map(Node::to_flow).collect::<Vec<_>>().join(", ")),
            Content::Map(fields) => {
                let fields = fields.iter().map(|(key, value)| format!("{}: {}", quoted(key), value.to_flow()));
                format!("{{{}}}", fields.collect::<Vec<_>>().join(", "))
            }
        }
    }
}

fn number(text: &str) -> Option<Value> {
    let number: serde_json::Number =
        text.starts_with(|c: char| c == '-' || c.is_ascii_digit()).then(|| text.parse().ok())??;
    (!number.is_f64() || text.contains(['.', 'e', 'E'])).then(|| number.into())
}

/// Why a file is not YAML.
#[derive(Debug)]
pub struct SyntaxError {
    /// Where.
    pub at: Position,
    /// What is wrong.
    pub message: String,
}

/// The documents that are not empty, with aliases and merge keys resolved.
pub fn parse(text: &str) -> Result<Vec<Node>, SyntaxError> {
    let mut options = Options::default();
    options.set_emit_comments(false);
    let mut builder = Builder {
        text,
        parser: Parser::new_from_str_with_options(text, options),
        anchors: HashMap::new(),
        size: 0,
        deepest: 0,
        max_size: 10 * text.len() + ALIAS_ALLOWANCE,
    };
    let mut documents = Vec::new();
    loop {
        match builder.next()? {
            (Event::StreamEnd, _) => return Ok(documents),
            (event, at) if event.is_node() => {
                documents
                    .extend(Some(builder.node(event, at, 0)?).filter(|node| !matches!(node.content, Content::Null)));
            }
            _ => {}
        }
    }
}

/// The parser's words, unless the text near the place shows a cause that they would hide.
fn explain(text: &str, at: Position, words: &str) -> SyntaxError {
    let mut near = text.lines().take(at.line as usize).skip(at.line.saturating_sub(2) as usize);
    let message = if words.contains("recursion limit") {
        format!("values are nested more than {MAX_DEPTH} deep")
    } else if near.clone().any(|line| line.starts_with("```")) {
        "this is not YAML: it has a Markdown fence; remove the lines that start with ```".into()
    } else if near.any(|line| line.contains('\u{a0}')) {
        format!("this is not YAML: {words}; replace the no-break space on this line or the last with a plain one")
    } else {
        format!("this is not YAML: {words}")
    };
    SyntaxError { at, message }
}

struct Anchored {
    content: Content,
    size: usize,
    height: usize,
}

struct Builder<'t> {
    text: &'t str,
    parser: Parser<'t, StrInput<'t>>,
    anchors: HashMap<usize, Anchored>,
    /// Roughly the bytes so far, if every alias were written out.
    size: usize,
    max_size: usize,
    /// The greatest depth reached within the node being built.
    deepest: usize,
}

impl<'t> Builder<'t> {
    fn next(&mut self) -> Result<(Event<'t>, Position), SyntaxError> {
        match self.parser.next_event() {
            None => Ok((Event::StreamEnd, Position::default())),
            Some(Ok((event, span))) => Ok((event, (&span.start).into())),
            Some(Err(error)) => Err(explain(self.text, error.marker().into(), &error.info().to_string())),
        }
    }

    fn node(&mut self, event: Event<'t>, at: Position, depth: usize) -> Result<Node, SyntaxError> {
        let refuse = |message: &str| SyntaxError { at, message: message.into() };
        let too_deep = || refuse(&format!("values are nested more than {MAX_DEPTH} deep"));
        if depth > MAX_DEPTH {
            return Err(too_deep());
        }
        let (anchor, size_before) = (event.anchor_id(), self.size);
        let deepest_outside = std::mem::replace(&mut self.deepest, depth);
        self.size += 2;
        let content = match event {
            Event::Scalar(text, ..) if text.len() > MAX_SCALAR => {
                return Err(refuse("this value is larger than Kubernetes can store"));
            }
            Event::Scalar(text, style, _, tag) => {
                self.size += text.len();
                match &*text {
                    _ if style != ScalarStyle::Plain || tag.is_some_and(|tag| tag.is_yaml_core_schema_tag("str")) => {
                        Content::Quoted(text.as_ref().into())
                    }
                    "" | "~" | "null" | "Null" | "NULL" => Content::Null,
                    text => Content::Plain(text.into()),
                }
            }
            Event::SequenceStart(..) => self.list(depth)?,
            Event::MappingStart(..) => self.map(depth)?,
            Event::Alias(id) => {
                let anchored =
                    self.anchors.get(&id).ok_or_else(|| refuse("an alias cannot be inside its own anchor"))?;
                (self.size, self.deepest) = (self.size + anchored.size, depth + anchored.height);
                if self.size > self.max_size {
                    return Err(refuse("aliases expand to over ten times the file's size; write the values out"));
                }
                if self.deepest > MAX_DEPTH {
                    return Err(too_deep());
                }
                anchored.content.clone()
            }
            _ => return Err(refuse("this is not YAML: a value is missing")),
        };
        if let Some(id) = anchor {
            let (size, height) = (self.size - size_before, self.deepest - depth);
            self.anchors.insert(id, Anchored { content: content.clone(), size, height });
        }
        self.deepest = self.deepest.max(deepest_outside);
        Ok(Node { at, content })
    }

    fn list(&mut self, depth: usize) -> Result<Content, SyntaxError> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Content::List(items.into())),
                (event, at) => items.push(self.node(event, at, depth + 1)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Content, SyntaxError> {
        let (mut fields, mut merged, mut keys) = (Vec::new(), Vec::new(), HashSet::new());
        loop {
            let (event, at) = self.next()?;
            if event == Event::MappingEnd {
                break;
            }
            let refuse = |message: String| Err(SyntaxError { at, message });
            let key = self.node(event, at, depth + 1)?;
            let (event, _) = self.next()?;
            let value = self.node(event, at, depth + 1)?;
            match key.content {
                Content::Plain(key) if key == "<<" => {
                    let maps =
                        if let Content::List(maps) = &value.content { maps } else { std::slice::from_ref(&value) };
                    if !maps.iter().all(|map| matches!(map.content, Content::Map(_))) {
                        return refuse("<< merges a mapping, or a list of mappings".into());
                    }
                    merged.extend(maps.iter().flat_map(Node::fields).cloned());
                }
                Content::Plain(key) | Content::Quoted(key) if keys.insert(key.clone()) => fields.push((key, value)),
                Content::Plain(key) | Content::Quoted(key) => {
                    return refuse(format!("{key:?} is given twice; remove one, or put --- between two manifests"));
                }
                _ => return refuse("a key must be text; quote a value that starts with {{".into()),
            }
        }
        fields.extend(merged.into_iter().filter(|(key, _)| keys.insert(key.clone())));
        Ok(Content::Map(fields.into()))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn value(text: &str) -> Value {
        parse(text).unwrap()[0].to_value()
    }

    fn random_value(random: &mut fastrand::Rng, depth: u8) -> Value {
        let words = ["", "a", "no", "1.10", "007", "null", "true", "a: b", "é\n#", "<<", "-", "*x"];
        let word = |random: &mut fastrand::Rng| random.choice(words).unwrap();
        match random.u8(..if depth == 0 { 4 } else { 6 }) {
            0 => random.choice([json!(null), json!(true), json!(0.5)]).unwrap(),
            1 => random.i64(..).into(),
            2 | 3 => word(random).into(),
            4 => (0..random.u8(..4)).map(|_| random_value(random, depth - 1)).collect(),
            _ => (0..random.u8(..4)).map(|_| (word(random), random_value(random, depth - 1))).collect(),
        }
    }

    #[test]
    fn any_value_reads_back_from_json_block_and_flow() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let original = json!({"it": random_value(&mut random, 3)});
            let block = serde_saphyr::to_string(&original).unwrap();
            for text in [original.to_string(), parse(&block).unwrap()[0].to_flow(), block] {
                assert_eq!(value(&text), original, "{text}");
            }
        }
    }

    #[test]
    fn noise_gives_a_tree_or_an_error_with_a_line() {
        let mut random = fastrand::Rng::with_seed(2);
        let pieces =
            ["a", ": ", "- ", "\n", "  ", "&x ", "*x", "<<", "[", "]", "{", "}", ",", "\"", "---\n", "? ", "|"];
        for _ in 0..5000 {
            let text: String = (0..random.usize(..12)).map(|_| random.choice(pieces).unwrap()).collect();
            assert!(parse(&text).err().is_none_or(|error| error.at.line >= 1), "{text:?}");
        }
    }

    #[test]
    fn own_keys_win_over_merged_ones_and_earlier_merges_over_later() {
        let text = "a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {<<: [*a, *b], x: 3}";
        assert_eq!(value(text)["c"], json!({"x": 3, "y": 1, "z": 2}));
    }

    #[test]
    fn aliases_cannot_nest_without_bound() {
        let text: String = (1..100).map(|n| format!("k{n}: &a{n} [*a{}]\n", n - 1)).collect();
        assert!(parse(&format!("k0: &a0 x\n{text}")).unwrap_err().message.contains("nested"));
    }

    #[test]
    fn paths_find_keys_that_hold_dots() {
        let root = &parse("a:\n  b: 1\n  b.c/d:\n  - x\n  - y: 1\n").unwrap()[0];
        let lines = ["a.b", "a.b.c/d[1].y", "a.missing"].map(|path| root.nearest(path).at.line);
        assert_eq!(lines, [2, 5, 1]);
    }
}
