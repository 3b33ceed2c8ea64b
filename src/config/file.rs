//! Reading the configuration file, with errors that say where.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};

use super::Config;
use crate::control::{Refusal, SinkAddress};
use crate::wire::text::{self, printable};

const MAX_FILE: u64 = 32 << 20;

/// A configuration that cannot be used. It reads `file:line: key: what to do`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ConfigError {
    /// `None` for text that came from no file.
    pub file: Option<PathBuf>,
    /// Counted from 1.
    pub line: Option<usize>,
    /// The key at fault, such as `group[0].sinks[1].media`.
    pub key: Option<String>,
    /// What is wrong and what to do about it.
    pub reason: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = match (&self.file, self.line) {
            (Some(file), Some(line)) => Some(format!("{}:{line}", file.display())),
            (Some(file), None) => Some(file.display().to_string()),
            (None, line) => line.map(|line| format!("line {line}")),
        };
        let parts: Vec<&str> = [place.as_deref(), self.key.as_deref(), Some(&self.reason)]
            .into_iter()
            .flatten()
            .collect();
        f.write_str(&printable(&parts.join(": ")))
    }
}

impl std::error::Error for ConfigError {}

impl ConfigError {
    pub(crate) fn in_file(self, path: &Path) -> Self {
        Self { file: Some(path.into()), ..self }
    }

    fn at(text: &str, span: Option<Range<usize>>, key: Option<String>, reason: String) -> Self {
        let before = span.and_then(|span| text.as_bytes().get(..span.start));
        let line = before.map(|before| before.iter().filter(|&&byte| byte == b'\n').count() + 1);
        Self { file: None, line, key, reason }
    }

    /// Finds the line of a refused key, or of the table that lacks it.
    pub(crate) fn refused(text: &str, Refusal { field, reason, .. }: Refusal) -> Self {
        let root = DeTable::parse(text).ok().map(|table| DeValue::Table(table.into_inner()));
        let mut steps = field.split(['.', '[', ']']).filter(|step| !step.is_empty());
        let (mut value, mut span) = (root.as_ref(), None);
        while let Some(next) =
            value.zip(steps.next()).and_then(|(value, step)| match step.parse::<usize>() {
                Ok(index) => value.get(index),
                Err(_) => value.get(step),
            })
        {
            (value, span) = (Some(next.get_ref()), Some(next.span()));
        }
        Self::at(text, span, Some(field), reason)
    }
}

impl Config {
    /// Reads and checks a file. Relative paths in it are taken from its folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        Self::read(&read_text(path)?, path.parent()).map_err(|error| error.in_file(path))
    }

    /// Reads and checks the text of a file.
    pub fn parse(text: &str) -> Result<Self, ConfigError> {
        Self::read(text.trim_start_matches('\u{feff}'), None)
    }

    fn read(text: &str, folder: Option<&Path>) -> Result<Self, ConfigError> {
        let mut config: Self = deserialize(text)?;
        if let Some(folder) = folder {
            config.paths().for_each(|path| *path = folder.join(&*path));
        }
        config.validate().map_err(|refusal| ConfigError::refused(text, refusal))?;
        Ok(config)
    }

    fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let addresses = self
            .groups
            .iter_mut()
            .flat_map(|group| &mut group.sinks)
            .flat_map(|sink| sink.addresses_mut());
        let sockets = addresses.filter_map(|address| match address {
            SinkAddress::Unix(path)
                if !matches!(path.as_os_str().as_encoded_bytes(), [] | [b'@', ..]) =>
            {
                Some(path)
            }
            _ => None,
        });
        let files = [
            self.state_dir.as_mut().filter(|folder| !folder.as_os_str().is_empty()),
            self.http.as_mut().and_then(|http| http.token_file.as_mut()),
            self.signalling.as_mut().and_then(|signalling| signalling.password_file.as_mut()),
            self.radio.as_mut().and_then(|radio| radio.token_file.as_mut()),
            self.relay.as_mut().and_then(|relay| relay.token_file.as_mut()),
            self.upstream.as_mut().and_then(|upstream| upstream.token_file.as_mut()),
        ];
        files.into_iter().flatten().chain(sockets)
    }
}

pub(crate) fn deserialize<T: DeserializeOwned>(text: &str) -> Result<T, ConfigError> {
    let deserializer = toml::Deserializer::parse(text).map_err(|error| {
        let line_start = |span: Range<usize>| {
            text.get(..span.start).map(|before| before.rfind('\n').map_or(0, |at| at + 1))
        };
        let line = error.span().and_then(line_start).and_then(|start| text[start..].lines().next());
        let key = line
            .and_then(|line| line.split_once('='))
            .map(|(key, _)| key.trim().chars().take(40).collect());
        ConfigError::at(text, error.span(), key, error.message().into())
    })?;
    serde_path_to_error::deserialize(deserializer).map_err(|error| {
        let key = Some(error.path().to_string()).filter(|key| key != ".");
        ConfigError::at(text, error.inner().span(), key, advice(error.inner().message()))
    })
}

/// Rewords serde's messages in the terms of the file.
fn advice(message: &str) -> String {
    if let Some(key) = message.strip_prefix("missing field ") {
        format!("add the key {key}")
    } else if let Some(rest) = message.strip_prefix("unknown field ") {
        format!("unknown key {}", rest.replace(", expected", "; remove it or use"))
    } else if message.starts_with("invalid type: map, expected a sequence") {
        "this is a list: write a table's name in double brackets, and inline tables inside [ ]"
            .into()
    } else if message.ends_with("expected a string") {
        format!("{message}; put the value in quotes")
    } else {
        let numbers =
            [("u8", " from 0 to 255"), ("u16", " from 0 to 65535"), ("u32", ""), ("usize", "")];
        numbers.into_iter().fold(message.into(), |message, (name, range)| {
            let plain = format!("expected a whole number{range} without quotes");
            message.replace(&format!("expected {name}"), &plain)
        })
    }
}

pub(crate) fn read_text(path: &Path) -> Result<String, ConfigError> {
    let failure =
        |line, reason: String| ConfigError { line, reason, ..ConfigError::default() }.in_file(path);
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
    if read.map_err(|error| failure(None, format!("cannot be read: {error}")))? as u64 > MAX_FILE {
        return Err(failure(None, "is larger than the limit of 32 MiB".into()));
    }
    let text =
        text::decode(&bytes).map_err(|error| failure(Some(error.line), error.to_string()))?;
    // A lone CR ends lines in no TOML, and a doubled mark or a final Ctrl-Z is an editor's.
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}
