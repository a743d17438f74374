//! A Transform's references, drawn as a tree.

use anstyle::AnsiColor;
use datakit_api::status::Truth;

use super::output::{paint, printable};
use crate::client::chain::{Chain, Link};

pub fn tree(chain: &Chain) -> String {
    let sides = [("input", &chain.inputs), ("output", &chain.outputs)];
    let links: Vec<_> = sides.iter().flat_map(|(side, links)| links.iter().map(move |link| (side, link))).collect();
    let mut text = String::new();
    for (index, (side, link)) in links.iter().enumerate() {
        let (branch, stem) = if index + 1 == links.len() { ("└─", "   ") } else { ("├─", "│  ") };
        let location = link.location.as_ref().map(|location| format!(" ({location})")).unwrap_or_default();
        let revision = if link.revision > 0 { format!(", revision {}", link.revision) } else { String::new() };
        text += &printable(&format!("{branch} {side} {}{location}{revision}\n", link.dataset));
        text.extend(link.checks.as_ref().map(|checks| {
            let colour = if checks.status == Truth::False { AnsiColor::Red } else { AnsiColor::BrightBlack };
            format!("{stem}├─ {}\n", paint(colour, &printable(&format!("checks: {}", checks.message))))
        }));
        for (depth, step) in steps(link).enumerate() {
            text += &format!("{stem}{}└─ {step}\n", "   ".repeat(depth));
        }
    }
    text
}

fn steps(link: &Link) -> impl Iterator<Item = String> {
    let version = link.connector_version.as_ref().map(|version| format!(" {version}")).unwrap_or_default();
    let steps = [
        link.store.as_ref().map(|store| format!("store {store}")),
        link.connector.as_ref().map(|connector| format!("connector {connector}{version}")),
        link.plugin.as_ref().map(|image| format!("plugin {image}")),
    ];
    let problem = link.problem.as_ref().map(|problem| paint(AnsiColor::Red, &printable(problem)));
    steps.into_iter().flatten().map(|step| printable(&step)).chain(problem)
}
