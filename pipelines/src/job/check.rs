//! Finds the mistakes in a job that need no look at the data, before anything is opened or overwritten.

use std::ffi::OsStr;
use std::path::Path;

use super::{Job, memory};
use crate::{
    DedupOptions, Endpoint, Error, FollowOptions, GroupOptions, IndexOptions, Limits, OutputFormat, Span,
    StopWords,
};

/// More threads than this only fill memory with the channels between them.
const MAX_WORKERS: usize = 512;

impl Job {
    /// Checks a job for the search pipeline.
    pub(crate) fn check_searching(&self) -> Result<(), Error> {
        self.index.check()?;
        self.read.limits.check()?;
        self.index.check_radius(self.read.limits)?;
        if self.items.is_empty() && !self.may_resume() && !self.is_served() {
            return Err(Error::Usage(
                "there is nothing to index: give --items, or a --state that exists".into(),
            ));
        }
        if !self.objects.is_empty() || !self.events.is_empty() || self.follow != FollowOptions::default() {
            return Err(Error::Usage("only follow takes objects, events and FollowOptions".into()));
        }
        self.check()
    }

    /// Checks a job for `follow`.
    pub(crate) fn check_following(&self) -> Result<(), Error> {
        self.follow.check()?;
        if (self.objects.is_empty() && !self.may_resume()) || self.events.is_empty() {
            return Err(Error::Usage("there is nothing to follow: give --objects and --events".into()));
        }
        if self.inputs().count() > self.objects.len() + self.events.len() {
            return Err(Error::Usage("follow takes only objects and events".into()));
        }
        if self.read_only || self.migrate || self.read.fields.scope.is_some() {
            return Err(Error::Usage("follow has no --read-only, --migrate or --scope".into()));
        }
        if self.index != IndexOptions::default() || self.read.limits != Limits::default() {
            return Err(Error::Usage(
                "follow has no index or limits: its settings are in FollowOptions".into(),
            ));
        }
        self.check()
    }

    /// Whether there may be a state to resume. Only process 0 has the folder, so the others assume that it
    /// exists.
    fn may_resume(&self) -> bool {
        self.state.as_ref().is_some_and(|folder| self.process > 0 || self.read_only || folder.exists())
    }

    /// Checks that what the name of `sink` asks for can be written.
    fn check_sink(&self, sink: &Endpoint) -> Result<(), Error> {
        let is_output = self.output.as_ref() == Some(sink);
        let is_parquet =
            if is_output { self.answer_format() } else { OutputFormat::of(sink) } == OutputFormat::Parquet;
        let extension = sink.file_name().and_then(Path::extension).and_then(OsStr::to_str);
        let cause = match (sink.is_folder(), extension) {
            (true, _) if !(is_output && self.emits_records) => {
                "only dedup --emit unique or duplicates writes a folder; give a file"
            }
            (true, _) if self.is_saved() => {
                "a folder cannot be resumed, so it does not go with --state; give a file"
            }
            (true, _) if self.read.tail => {
                "a folder is whole only once the run ends, so it does not go with --tail"
            }
            (true, _) => return Ok(()),
            (_, Some("gz" | "zst")) if is_parquet => "Parquet compresses its own pages; name it .parquet",
            _ if is_parquet && self.is_saved() && !sink.is_topic() => {
                "a Parquet file cannot be resumed, so it does not go with --state; name it .jsonl or .csv, with .gz or .zst"
            }
            (_, Some("npy" | "fvecs" | "avro" | "xlsx")) => {
                "name it .jsonl, .csv, .tsv or .parquet. Under --emit, a folder gets files in their sources' formats"
            }
            _ => return Ok(()),
        };
        Err(Error::Usage(format!("{sink}: {cause}")))
    }

    pub(crate) fn check_workers(&self) -> Result<(), Error> {
        if self.workers.get() > MAX_WORKERS {
            return Err(Error::Usage(format!("--workers can be at most {MAX_WORKERS}")));
        }
        Ok(())
    }

    /// The checks that all kinds of job share.
    fn check(&self) -> Result<(), Error> {
        self.read.fields.check()?;
        self.read.schema.check()?;
        let usage = |message: String| Err(Error::Usage(message));
        if self.dedup != DedupOptions::default() {
            return usage("only dedup takes DedupOptions".into());
        }
        if self.group != GroupOptions::default() && !self.is_group() {
            return usage("only group takes GroupOptions".into());
        }
        if self.migrate && self.grouping.is_some() {
            return usage("groups and clusters cannot be migrated; begin a new --state".into());
        }
        if let Some(file) = self.state.as_ref().filter(|path| path.is_file()) {
            return usage(format!("--state {} is a file, not a folder", file.display()));
        }
        self.check_workers()?;
        memory::check(self, 0)?;
        let state_flags = [
            ("--checkpoint-every", self.checkpoint_every.is_some()),
            ("--read-only", self.read_only),
            ("--migrate", self.migrate),
        ];
        if let Some((flag, _)) = state_flags.iter().find(|(_, is_set)| *is_set && self.state.is_none()) {
            return usage(format!("{flag} needs --state"));
        }
        if self.read_only && (self.migrate || self.rejoin.is_some()) {
            let flag = if self.migrate { "--migrate" } else { "--rejoin" };
            return usage(format!("{flag} needs checkpoints, and --read-only writes none"));
        }
        if self.rejoin.is_some() && (self.state.is_none() || self.hosts.is_empty()) {
            return usage("--rejoin needs --state and --hosts".into());
        }
        if let Some(pipe) = self.inputs().find(|source| self.rejoin.is_some() && source.is_pipe()) {
            return usage(format!("--rejoin would have to read {pipe} again, and it is a pipe"));
        }
        let has_answers = self.is_dedup || !self.queries.is_empty() || !self.events.is_empty();
        let mut written =
            self.output.iter().filter(|_| has_answers).chain(&self.rejects).chain(&self.group.groups);
        if self.rejoin.is_some()
            && self.process == 0
            && let Some(sink) = written.find(|sink| !sink.can_be_resumed())
        {
            return usage(format!(
                "--rejoin would write some records to {sink} twice; give a file or a topic"
            ));
        }
        if self.peer_timeout < Span::seconds(1) {
            return usage("--peer-timeout must be at least 1s".into());
        }
        let (replicas, workers) = (self.index.replicas, self.layout().workers());
        if usize::from(replicas) > workers {
            return usage(format!(
                "--replicas {replicas} needs as many workers, to keep them apart, and there are {workers}"
            ));
        }
        if self.process >= self.share().processes {
            return usage(format!(
                "--process {} needs at least {} --hosts",
                self.process,
                self.process.saturating_add(1)
            ));
        }
        if let Some(host) = self
            .hosts
            .iter()
            .find(|host| host.rsplit_once(':').is_none_or(|(_, port)| port.parse::<u16>().is_err()))
        {
            return usage(format!("--hosts takes HOST:PORT, not {host:?}"));
        }
        if self.inputs().filter(|&source| *source == Endpoint::Standard).count() > 1 {
            return usage("only one source can be standard input".into());
        }
        let uses_token_command =
            [self.read.source_settings(), self.read.sink_settings()].map(|each| each.uses_token_command());
        if self.read.kafka_token_command.is_some() && uses_token_command == [false; 2] {
            return usage(
                "--kafka-token-command needs security.protocol=sasl_ssl or sasl_plaintext, and no other way to log in".into(),
            );
        }
        let stop_words =
            if let Some(StopWords::File(path)) = &self.text.stop_words { Some(path) } else { None };
        let settings_files: Vec<_> = self.idf.iter().chain(stop_words).cloned().map(Endpoint::Path).collect();
        for sink in self.sinks().filter(|_| self.process == 0) {
            if self.inputs().chain(&settings_files).any(|source| source.is_overwritten_by(sink)) {
                return usage(format!("{sink} is both read and written"));
            }
            self.check_sink(sink)?;
        }
        if self.read.tail && self.read.sort {
            return usage("--sort needs the end of a file, and --tail gives it none".into());
        }
        let is_table = self.answer_format() != OutputFormat::JsonLines;
        if is_table && self.read.limits.changes {
            return usage(
                "--changes writes lists that a table has no columns for; give --output-format jsonl".into(),
            );
        }
        if let Some(groups) = &self.group.groups
            && self
                .output
                .iter()
                .chain(&self.rejects)
                .any(|other| other == groups || other.is_overwritten_by(groups))
        {
            return usage(format!(
                "--groups needs a sink of its own, and {groups} is that of --output or --rejects"
            ));
        }
        match (&self.output, &self.rejects) {
            (Some(output), _) if is_table && output.is_topic() => {
                usage("--output-format: a topic takes only jsonl".into())
            }
            (Some(Endpoint::Standard), Some(Endpoint::Standard)) if is_table => {
                usage("--rejects cannot go among the rows of a table; give it a file".into())
            }
            (Some(output @ Endpoint::Path(_)), Some(rejects)) if output.is_overwritten_by(rejects) => {
                usage(format!("--output and --rejects would overwrite each other in {output}"))
            }
            _ => Ok(()),
        }
    }
}
