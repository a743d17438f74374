//! Go templates, run so that what their author wrote stays apart from what a Store filled in.

use std::sync::mpsc;

use anyhow::{Result, ensure};
use gotmpl::{
    Template, TemplateError, Value,
    parse::{CommandNode, Expr, ListNode, Node},
};

const ROOT: &str = "tool";
const CAPTURE: &str = "_capture";
const MARK: &str = "\0";

#[derive(Debug, PartialEq)]
pub enum Part {
    Written(String),
    Filled(String),
}

pub fn expand(source: &str, data: &serde_json::Value) -> Result<Vec<Part>> {
    let (sender, captured) = mpsc::channel();
    let capture = move |arguments: &[Value]| match arguments {
        [line, Value::Nil] => {
            Err(TemplateError::Exec(format!("line {line} prints a field that the Store does not have")))
        }
        [.., value] => {
            _ = sender.send(value.to_string());
            Ok(Value::String(MARK.into()))
        }
        [] => Ok(Value::Nil),
    };
    let mut template = Template::new(ROOT).func(CAPTURE, capture).parse(source)?;
    for name in template.templates().into_iter().map(String::from).collect::<Vec<_>>() {
        if let Some(mut tree) = template.lookup(&name).cloned() {
            capture_actions(&mut tree);
            template = template.add_parse_tree(&name, tree);
        }
    }
    if template.lookup(ROOT).is_none() {
        return Ok(Vec::new());
    }
    let output = template.execute_template_to_string(ROOT, &gotmpl::to_value(data)?)?;
    let values: Vec<String> = captured.try_iter().collect();
    ensure!(output.matches(MARK).count() == values.len(), "the template holds a NUL character");
    let mut values = values.into_iter().map(Part::Filled);
    Ok(output.split(MARK).flat_map(|written| [Some(Part::Written(written.into())), values.next()]).flatten().collect())
}

pub fn text(parts: &[Part]) -> String {
    parts.iter().map(|(Part::Written(text) | Part::Filled(text))| text.as_str()).collect()
}

/// Ends the pipeline of each action that prints with a call to [`CAPTURE`], as Go's html/template does to escape.
fn capture_actions(list: &mut ListNode) {
    for node in &mut list.nodes {
        match node {
            Node::Action(action) if action.pipe.decl.is_empty() => {
                let pos = action.pos;
                let args = vec![Expr::Identifier(pos, CAPTURE.into()), Expr::String(pos, pos.line.to_string().into())];
                action.pipe.commands.push(CommandNode { pos, args });
            }
            Node::If(branch) | Node::Range(branch) | Node::With(branch) => {
                capture_actions(&mut branch.body);
                branch.else_body.iter_mut().for_each(capture_actions);
            }
            Node::List(inner) => capture_actions(inner),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn values_are_kept_apart_in_every_construct() {
        let source = r#"{{define "d"}}{{.}}{{end}}{{$a := .A}}{{if eq $a "x"}}{{template "d" $a}}{{end}}
            {{- range $k, $v := .M}} {{$k}}={{printf "%03d" $v}}{{end}}{{with .No}}{{.}}{{else}}!{{end}}"#;
        let parts = expand(source, &json!({"A": "x", "M": {"k": 7}})).unwrap();
        let filled: Vec<_> =
            parts.iter().filter_map(|it| if let Part::Filled(text) = it { Some(text) } else { None }).collect();
        assert_eq!(text(&parts), "x k=007!");
        assert_eq!(filled, ["x", "k", "007"]);
    }
}
