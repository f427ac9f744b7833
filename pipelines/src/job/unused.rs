//! Warns of settings that have no effect on a run. One config file may serve several runs, so they are no
//! errors.

use streamlsh_core::plan::{ExpiryCause, Plan};
use streamlsh_core::record::Kind;

use super::Job;
use crate::{DedupEmit, DedupOptions, Endpoint, Format, Retention};

/// Warns of those `flags` that are set, unless they are `used`. `reason` says why they are not.
fn warn_unless(used: bool, reason: &str, flags: &[(&str, bool)]) {
    let set: Vec<_> = flags.iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| *flag).collect();
    if !used && !set.is_empty() {
        let verb = if set.len() == 1 { "has" } else { "have" };
        tracing::warn!("{} {verb} no effect, since {reason}", set.join(" and "));
    }
}

impl Job {
    /// Warns of the unused settings of sources, sinks and clusters.
    pub(crate) fn warn_of_unused_settings(&self) {
        let (default, read, fields) = (Self::default(), &self.read, &self.read.fields);
        let reads_topic = self.inputs().any(Endpoint::is_topic);
        let writes_topic = self.sinks().any(Endpoint::is_topic);
        let has_pipe = (self.inputs().any(Endpoint::is_pipe) && !read.sort) || read.tail;
        warn_unless(
            reads_topic,
            "no source is a topic",
            &[
                ("--until-end", read.until_end && !read.tail),
                ("--accept-gaps", read.accept_gaps),
                ("--kafka-in", !read.kafka_in.is_empty()),
                ("--schema-registry", read.schema.registry.is_some()),
                ("--schema", read.schema.file.is_some()),
            ],
        );
        warn_unless(
            read.schema.registry.is_some(),
            "there is no --schema-registry",
            &[
                ("--schema-registry-auth", read.schema.registry_auth.is_some()),
                ("--schema-registry-token", read.schema.registry_token.is_some()),
                ("--schema-registry-ca", read.schema.registry_ca.is_some()),
            ],
        );
        warn_unless(writes_topic, "no sink is a topic", &[("--kafka-out", !read.kafka_out.is_empty())]);
        warn_unless(
            reads_topic || writes_topic,
            "no source or sink is a topic",
            &[("--kafka", !read.kafka.is_empty())],
        );
        warn_unless(reads_topic || has_pipe, "no source is live", &[("--idle", self.idle != default.idle)]);
        warn_unless(
            reads_topic || has_pipe || self.is_served(),
            "no source is live",
            &[("--max-skew", self.max_skew != default.max_skew)],
        );
        warn_unless(
            self.inputs().any(|source| !source.is_topic()),
            "no source is a file",
            &[("--sort", read.sort), ("--tail", read.tail), ("--columns", !fields.columns.is_empty())],
        );
        warn_unless(
            self.inputs().next().is_some(),
            "there is no source but HTTP",
            &[
                ("--lateness", self.lateness != default.lateness),
                ("--strict", self.strict),
                ("--format", read.format.is_some_and(|format| format != Format::JsonLines)),
                ("--encoding", read.encoding.is_some()),
            ],
        );
        warn_unless(
            fields.time.as_deref() != Some("none"),
            "--time-field is none",
            &[
                ("--time-format", fields.time_format.is_some()),
                ("--time-zone", fields.time_zone.is_some()),
                ("--sort", read.sort),
            ],
        );
        warn_unless(
            fields.quality.as_deref() != Some("none"),
            "--quality-field is none",
            &[("--quality-scale", fields.quality_scale.is_some())],
        );
        warn_unless(
            !self.read_only,
            "--read-only writes no checkpoint",
            &[("--checkpoint-every", self.checkpoint_every.is_some())],
        );
        warn_unless(
            self.hosts.len() > 1,
            "there is only one process",
            &[("--peer-timeout", self.peer_timeout != default.peer_timeout)],
        );
    }

    /// Warns of the settings that an index with this `plan` does not use. `has_interests` says whether it
    /// takes any.
    pub(crate) fn warn_of_settings_unused_by(&self, plan: &Plan, has_interests: bool) {
        let (default, index, kind) = (Self::default().index, &self.index, plan.kind());
        let mut text = vec![("--language", self.language.is_some()), ("--shingles", self.shingles.is_some())];
        text.extend(self.text.flags().map(|flag| (flag, true)));
        warn_unless(kind == Kind::Text, &format!("each item is {kind}"), &text);
        warn_unless(
            !matches!(kind, Kind::Dense(_)),
            &format!("each item is {kind}"),
            &[("--idf", self.idf.is_some())],
        );
        warn_unless(
            matches!(kind, Kind::Dense(_)),
            &format!("each item is {kind}"),
            &[("--vector-type", self.read.fields.vector_type.is_some())],
        );
        warn_unless(
            has_interests,
            "there are no interests",
            &[
                ("--interest-decay", index.interest_decay != default.interest_decay),
                ("--interest-horizon", index.interest_horizon.is_some()),
                ("--insertion-factor", index.insertion_factor != default.insertion_factor),
            ],
        );
        if !has_interests && self.read.limits.min_popularity.is_some_and(|radius| radius > 0.0) {
            tracing::warn!("--min-popularity lets no item match, since there are no interests");
        }
        let counts_ticks = has_interests || index.retention.cause() == ExpiryCause::Chance;
        warn_unless(
            counts_ticks,
            "only smooth and half-life retention, and interests, go by ticks",
            &[("--tick", index.tick != default.tick)],
        );
        warn_unless(
            !index.exact,
            "--exact finds every match",
            &[("--recall", index.recall != default.recall)],
        );
    }

    /// Warns of the settings that `dedup` does not use under these `options`.
    pub(crate) fn warn_of_settings_unused_by_dedup(&self, options: DedupOptions) {
        warn_unless(
            options.emit == DedupEmit::Unique,
            "--emit is not unique",
            &[("--pass-refused", options.pass_refused)],
        );
        warn_unless(
            options.emit == DedupEmit::All || self.is_saved() || self.group.groups.is_some(),
            "--emit writes records as they came",
            &[("--keep", !self.read.fields.keep.is_empty())],
        );
        warn_unless(
            options.emit == DedupEmit::All,
            "--emit writes records as they came",
            &[("--clusters", options.clusters)],
        );
        warn_unless(
            options.emit != DedupEmit::All,
            "--emit is not first",
            &[("--repeat-after", self.group.repeat_after.is_some())],
        );
        warn_unless(
            self.index.retention != Retention::None,
            "--retention is none",
            &[("--refresh", options.refresh)],
        );
    }
}
