//! A command line whose flags can also come from the environment or from a TOML file.
//!
//! `--data-dir` is `PARP_DATA_DIR` in the environment and `data-dir` in the file. The command line wins over the
//! environment, and that over the file. One file serves all of a program's commands: each takes the keys that it has.

use std::collections::BTreeMap;
use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::builder::BoolishValueParser;
use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, ArgMatches, Command, Parser, ValueHint, value_parser};
use clap_complete::Shell;
use parp_core::internals::text::{self, TextError, printable};
use toml::{Spanned, Value};

use crate::file_error::about;
use crate::{FileError, read_text};

const CONFIG: &str = "config";
const COMPLETIONS: &str = "completions";

/// Reads a program's arguments, its name first, and adds `--config` and a `completions` command to those of `T`.
///
/// It exits once it has printed help, completions or a mistake.
pub fn parse_args<T: Parser>(args: impl IntoIterator<Item = impl Into<OsString>>) -> T {
    let args: Vec<OsString> = args.into_iter().map(Into::into).collect();
    let mut command = extend(T::command());
    let matches = matches(command.clone(), &args).unwrap_or_else(|error| error.exit());
    if let Some(&shell) = matches.subcommand_matches(COMPLETIONS).and_then(|matches| matches.get_one::<Shell>("shell"))
    {
        let name = command.get_name().to_owned();
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, name, &mut script);
        std::process::exit(io::stdout().write_all(&script).is_err().into());
    }
    T::from_arg_matches(&matches).unwrap_or_else(|error| error.format(&mut command).exit())
}

fn extend(command: Command) -> Command {
    let config = Arg::new(CONFIG)
        .long(CONFIG)
        // Each program has its own, since it refuses the keys of the others.
        .env(forever(variable(&format!("{}-{CONFIG}", command.get_name()))))
        .global(true)
        .value_name("FILE")
        .value_parser(value_parser!(PathBuf))
        .help_heading("Settings")
        .help("A TOML file of flags, as in data-dir = \"data\". The command line and the environment win over it");
    let completions = Command::new(COMPLETIONS)
        .about("Print a shell's completion script")
        .after_help(format!("Example:\n  source <({} completions bash)", command.get_name()))
        .arg(Arg::new("shell").value_name("SHELL").required(true).value_parser(value_parser!(Shell)));
    with_variables(command.arg(config).subcommand(completions))
}

fn with_variables(command: Command) -> Command {
    command.mut_subcommands(with_variables).mut_args(|arg| {
        let Some(long) = arg.get_long() else { return arg };
        let name = arg.get_env().map_or_else(|| variable(&format!("parp-{long}")), OsString::from);
        // A value may be a URL with a password.
        let arg = arg.env(forever(name)).hide_env_values(true);
        match arg.get_action() {
            ArgAction::SetTrue => arg.value_parser(BoolishValueParser::new()),
            ArgAction::Append if arg.get_value_delimiter().is_none() => arg.value_delimiter(','),
            _ => arg,
        }
    })
}

fn variable(words: &str) -> OsString {
    words.to_uppercase().replace('-', "_").into()
}

/// clap borrows names and defaults for the life of the program, which parses its arguments once.
fn forever(text: OsString) -> &'static OsStr {
    Box::leak(text.into_boxed_os_str())
}

fn matches(command: Command, args: &[OsString]) -> Result<ArgMatches, clap::Error> {
    // Required flags may be in the file, so the first reading only looks for the file and the command.
    let sketch = command.clone().ignore_errors(true).try_get_matches_from(args)?;
    let command = match sketch.get_one::<PathBuf>(CONFIG) {
        Some(path) => with_file(command, &sketch, path)
            .map_err(|error| clap::Error::raw(ErrorKind::InvalidValue, format!("{error}\n")))?,
        None => command,
    };
    command.try_get_matches_from(args)
}

/// One key of the file.
struct Setting {
    flag: String,
    values: Vec<String>,
    line: usize,
}

fn with_file(command: Command, sketch: &ArgMatches, path: &Path) -> Result<Command, FileError> {
    let settings = settings(&read_text(path)?, &command);
    let folder = path.parent().unwrap_or(Path::new(""));
    settings.and_then(|settings| apply(command, sketch, &settings, folder)).map_err(|error| text_error(path, error))
}

fn settings(text: &str, command: &Command) -> Result<Vec<Setting>, TextError> {
    let table: BTreeMap<Spanned<String>, Value> = text::from_toml(text)?;
    let mut entries = Vec::from_iter(table);
    entries.sort_by_key(|(key, _)| key.span().start);
    let mut settings: Vec<Setting> = Vec::new();
    for (key, value) in entries {
        let flag = key.get_ref().replace('_', "-");
        let line = text::line_at(text, key.span().start);
        let fault = |cause: &str| TextError { line, cause: format!("`{}` {cause}", printable(key.get_ref())) };
        if flag == CONFIG || !has_flag(command, &flag) {
            return Err(fault(&format!("is an unknown key: use the flags of {}, without --", command.get_name())));
        }
        if settings.iter().any(|earlier| earlier.flag == flag) {
            return Err(fault("is given twice"));
        }
        let items = if let Value::Array(items) = value { items } else { vec![value] };
        let values = items.into_iter().map(plain).collect::<Option<_>>();
        let values = values.ok_or_else(|| fault("must be text, a whole number, true, false, or a list of those"))?;
        settings.push(Setting { flag, values, line });
    }
    Ok(settings)
}

fn has_flag(command: &Command, flag: &str) -> bool {
    command.get_arguments().any(|arg| arg.get_long() == Some(flag))
        || command.get_subcommands().any(|command| has_flag(command, flag))
}

fn plain(value: Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.trim().into()),
        Value::Integer(number) => Some(number.to_string()),
        Value::Boolean(truth) => Some(truth.to_string()),
        _ => None,
    }
}

/// Makes the settings the defaults of the command that was called, and of those above it.
fn apply(mut command: Command, called: &ArgMatches, settings: &[Setting], folder: &Path) -> Result<Command, TextError> {
    for setting in settings {
        let Some(arg) = command.get_arguments().find(|arg| arg.get_long() == Some(&setting.flag)) else { continue };
        let fault = |cause| TextError { line: setting.line, cause: format!("`{}`: {cause}", setting.flag) };
        let id = arg.get_id().clone();
        let values = values_for(arg, &setting.values, folder).map_err(fault)?;
        command = command.mut_args(|arg| match arg.get_id() == &id {
            true if values.is_empty() => arg.default_value(None),
            true => arg.required(false).default_values(&values),
            false => arg,
        });
    }
    if let Some((name, called)) = called.subcommand()
        && let Some(subcommand) = command.find_subcommand_mut(name)
    {
        *subcommand = apply(std::mem::take(subcommand), called, settings, folder)?;
    }
    Ok(command)
}

/// The values as `arg` would get them on the command line. A path counts from the file's folder.
fn values_for(arg: &Arg, values: &[String], folder: &Path) -> Result<Vec<&'static OsStr>, String> {
    if values.len() != 1 && !matches!(arg.get_action(), ArgAction::Append) {
        return Err("it takes one value, not a list".into());
    }
    let is_path = matches!(arg.get_value_hint(), ValueHint::AnyPath | ValueHint::FilePath | ValueHint::DirPath);
    let probe =
        Arg::new("value").value_parser(arg.get_value_parser().clone()).value_delimiter(arg.get_value_delimiter());
    let probe = Command::new("probe").no_binary_name(true).arg(probe);
    let checked = |value: &String| {
        probe.clone().try_get_matches_from(["--", value]).map_err(|error| objection(&error))?;
        Ok(forever(if is_path && !value.contains("://") { folder.join(value).into() } else { value.into() }))
    };
    values.iter().map(checked).collect()
}

fn objection(error: &clap::Error) -> String {
    match (error.source(), error.get(ContextKind::ValidValue).map(ToString::to_string)) {
        (Some(cause), _) => cause.to_string(),
        (None, Some(valid)) if !valid.is_empty() => format!("it must be one of {valid}"),
        _ => "it cannot have this value".into(),
    }
}

fn text_error(path: &Path, error: TextError) -> FileError {
    about(path)(error.into())
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, FromArgMatches};

    use super::*;

    #[derive(Debug, PartialEq, Parser)]
    #[command(name = "program")]
    enum Cli {
        Run {
            #[arg(long)]
            sample_file: PathBuf,
            #[arg(long, default_value_t = 1)]
            count: u8,
            #[arg(long, default_value = "default")]
            item: Vec<String>,
            #[arg(long)]
            loud: bool,
        },
        Other {
            #[arg(long)]
            elsewhere: Option<u8>,
        },
    }

    /// What `program run` makes of this file and these flags, with the file's folder.
    fn run(file: impl AsRef<[u8]>, flags: &[&str]) -> (Result<Cli, String>, PathBuf) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("my.toml");
        std::fs::write(&path, file).unwrap();
        let args = ["program", "run"].iter().chain(flags).chain(&["--config"]).map(OsString::from);
        let args: Vec<OsString> = args.chain([path.into()]).collect();
        let parsed = matches(extend(Cli::command()), &args).and_then(|matches| Cli::from_arg_matches(&matches));
        (parsed.map_err(|error| error.to_string()), folder.path().into())
    }

    #[test]
    fn the_file_fills_in_what_the_command_line_leaves_out() {
        let file =
            "\u{feff}sample_file = ' a.txt '\r\ncount = 5\r\nitem = ['x', 'y']\r\nloud = true\r\nelsewhere = 7\r\n";
        let wide: Vec<u8> = file.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [file.as_bytes(), &wide] {
            let (parsed, folder) = run(saved, &[]);
            let item = vec!["x".into(), "y".into()];
            assert_eq!(parsed, Ok(Cli::Run { sample_file: folder.join("a.txt"), count: 5, item, loud: true }));
        }
        assert_eq!(
            run(file, &["--sample-file", "b.txt", "--count", "6", "--item", "z"]).0,
            Ok(Cli::Run { sample_file: "b.txt".into(), count: 6, item: vec!["z".into()], loud: true })
        );
        assert_eq!(
            run("item = []", &["--sample-file", "b.txt"]).0,
            Ok(Cli::Run { sample_file: "b.txt".into(), count: 1, item: Vec::new(), loud: false })
        );
    }

    #[test]
    fn a_mistake_is_named_with_its_file_and_line() {
        for (line, cause) in [
            ("cuont = 1", "`cuont` is an unknown key"),
            ("config = 'other.toml'", "`config` is an unknown key"),
            ("[run]", "`run` is an unknown key"),
            ("sample_file = 'b'", "`sample_file` is given twice"),
            ("count = 300", "`count`: 300 is not in 0..=255"),
            ("count = [1, 2]", "`count`: it takes one value"),
            ("count = 0.5", "`count` must be text"),
            ("loud = 'very'", "`loud`: value was not a boolean"),
            ("count 1", "key with no value"),
        ] {
            let error = run(format!("sample-file = 'a'\n\n{line}\n"), &[]).0.unwrap_err();
            assert!(error.contains(&format!("my.toml: line 3: {cause}")), "{line}: {error}");
        }
        assert!(run("count = 1", &[]).0.unwrap_err().contains("--sample-file"));
    }
}
