//! `tool`: the actions that a Connector offers for its Stores.

mod shell;
mod template;

use std::{
    env, fs,
    io::Write,
    os::unix::{
        fs::{OpenOptionsExt, PermissionsExt},
        process::ExitStatusExt,
    },
    path::{Path, PathBuf},
    process::{Command, ExitCode},
};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use datakit_api::{StoreSpec, Tool, ToolFileMode, ToolFormat, ToolType, limits::brief_list};
use datakit_planner::resolve::{Key, Resolver, Settings};
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

use super::{
    local, offline,
    output::{header, table},
    target::Target,
    variables::OpenStore,
};
use crate::{client::shell::quote, manifest::suggestion};

#[derive(Args)]
pub struct Arguments {
    /// The Store.
    store: String,
    /// The tool. Defaults to the one that the Connector marks as its default.
    name: Option<String>,
    /// List the tools.
    #[arg(long, conflicts_with = "name")]
    list: bool,
    /// Print the command or the file, credentials included, and do nothing.
    #[arg(long)]
    dry_run: bool,
    /// Read the Store and its Connector from files, and variables from the environment. May be repeated.
    #[arg(long, value_name = "PATH")]
    from: Vec<PathBuf>,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<ExitCode> {
        let settings = Settings::default();
        let cluster = if self.from.is_empty() { Some(target.connect().await?) } else { None };
        let (catalog, key) = match &cluster {
            Some(cluster) => {
                cluster.get::<StoreSpec>(&self.store).await?;
                (cluster.catalog(Some(&cluster.namespace), &settings).await?, Key::new(&cluster.namespace, &self.store))
            }
            None => {
                let catalog = offline::load(&self.from, target.offline_namespace())?.catalog;
                let key = local::find::<StoreSpec>(&catalog, target, &self.store)?;
                (catalog, key)
            }
        };
        let store = Resolver::new(&catalog, &settings).store(&key);
        let store = store.map_err(|fault| anyhow!(fault.at("store", &self.store).message))?;
        let tools = &store.connector.tools;
        ensure!(!tools.is_empty(), "connector {:?} has no spec.tools", store.connector_name);
        let Some(tool) = self.choose(tools)? else {
            say!("{}", listing(tools).trim_end());
            return Ok(ExitCode::SUCCESS);
        };
        let mut store = OpenStore::new(store);
        if let Some(cluster) = &cluster {
            store.read_secret(cluster).await?;
        }
        let data = json!({
            "DSN": store.dsn()?,
            "Connection": store.fill_value(&json!(store.access.connection))?,
            "Secrets": store.fill_value(&json!(store.access.secrets))?,
        });
        self.use_tool(tool, &data).with_context(|| format!("tool {:?}", tool.name))
    }

    fn choose<'a>(&self, tools: &'a [Tool]) -> Result<Option<&'a Tool>> {
        let Some(name) = &self.name else { return Ok(tools.iter().find(|tool| tool.default && !self.list)) };
        let names = || tools.iter().map(|tool| tool.name.as_str());
        let unknown = || format!("the tools are {}{}", brief_list(names()), suggestion(name, names()));
        tools.iter().find(|tool| tool.name == *name).with_context(unknown).map(Some)
    }

    fn use_tool(&self, tool: &Tool, data: &Value) -> Result<ExitCode> {
        let missing = brief_list(tool.requires.iter().filter(|program| !is_on_path(program)));
        ensure!(missing.is_empty() || self.dry_run, "it requires {missing} on the PATH");
        let source = if tool.type_ == ToolType::Exec { &tool.command } else { &tool.template };
        let parts = template::expand(source.as_deref().unwrap_or_default(), data)?;
        let afterwards =
            tool.post_message.as_ref().map(|text| template::expand(text, data)).transpose().context("postMessage")?;
        match (tool.type_, tool.format) {
            (ToolType::Exec, _) if !self.dry_run => match execute(&parts)? {
                0 => {}
                code => return Ok(code.into()),
            },
            (ToolType::Exec, _) | (_, Some(ToolFormat::Env)) => {
                say!("{}", shell::script(&parts, quote)?.trim_end())
            }
            (_, Some(ToolFormat::File)) if !self.dry_run => write_file(tool, &template::text(&parts))?,
            _ => say!("{}", template::text(&parts).trim_end_matches('\n')),
        }
        if let Some(message) = afterwards.filter(|_| !self.dry_run) {
            eprintln!("{}", template::text(&message).trim_end());
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn listing(tools: &[Tool]) -> String {
    let row = |tool: &Tool| {
        let (type_, default) = (format!("{:?}", tool.type_).to_lowercase(), if tool.default { "yes" } else { "" });
        vec![tool.name.clone(), type_, default.into(), tool.description.clone().unwrap_or_default()]
    };
    table(&Vec::from_iter(
        [header(&["NAME", "TYPE", "DEFAULT", "DESCRIPTION"])].into_iter().chain(tools.iter().map(row)),
    ))
}

fn is_on_path(program: &str) -> bool {
    let is_executable =
        |path: PathBuf| path.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0);
    env::split_paths(&env::var_os("PATH").unwrap_or_default()).any(|directory| is_executable(directory.join(program)))
}

/// Returns the exit code. The values reach the shell as variables, so it never parses them.
fn execute(parts: &[template::Part]) -> Result<u8> {
    let mut command = Command::new("/bin/sh");
    let mut count = 0;
    let script = shell::script(parts, |value| {
        count += 1;
        command.env(format!("DK_VALUE_{count}"), value);
        format!("\"${{DK_VALUE_{count}}}\"")
    })?;
    // Ctrl-C is for the tool, which may only cancel a query.
    let _ignored = signal(SignalKind::interrupt())?;
    let status = command.arg("-c").arg(script).status().context("cannot start /bin/sh")?;
    Ok(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8)
}

/// The path is not a template, so a Store cannot choose where to write.
fn write_file(tool: &Tool, contents: &str) -> Result<()> {
    let given = Path::new(tool.path.as_deref().unwrap_or_default());
    let path = match given.strip_prefix("~") {
        Ok(rest) => env::home_dir().context("there is no home directory")?.join(rest),
        Err(_) => given.into(),
    };
    let append = tool.mode == Some(ToolFileMode::Append);
    let before = if append { fs::read_to_string(&path).unwrap_or_default() } else { String::new() };
    let contents = format!("{}\n", contents.trim_end_matches('\n'));
    if append && format!("\n{before}\n").contains(&format!("\n{contents}")) {
        eprintln!("{} has it already", path.display());
        return Ok(());
    }
    let separator = if before.is_empty() || before.ends_with('\n') { "" } else { "\n" };
    let write = || {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut file =
            fs::File::options().create(true).write(true).append(append).truncate(!append).mode(0o600).open(&path)?;
        write!(file, "{separator}{contents}")
    };
    write().with_context(|| format!("cannot write {}", path.display()))?;
    eprintln!("wrote {}", path.display());
    Ok(())
}
