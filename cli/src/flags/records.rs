//! The flags that describe the format and fields of input records.

use clap::Args;
use streamlsh_pipelines::{DecimalMark, Encoding, Format, Job, TimeFormat, Zone};

use super::help::choice;

#[derive(Debug, Args)]
#[command(next_help_heading = "Records (nested keys are dotted)")]
pub(super) struct RecordFlags {
    /// The format of the input [default: from each source's name and first bytes]
    #[arg(long, value_parser = choice::<Format>())]
    format: Option<Format>,
    /// The code page of text that is not UTF-8 or UTF-16, such as cp1252 or shift_jis
    #[arg(long, value_name = "NAME")]
    encoding: Option<Encoding>,
    /// The names of the columns of a table that has no header
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    columns: Vec<String>,
    /// The key to use in place of `id`, or `none`
    #[arg(long, value_name = "KEY")]
    id_field: Option<String>,
    /// The key to use in place of `set`
    #[arg(long, value_name = "KEY")]
    set_field: Option<String>,
    /// The key to use in place of `time`, or `none`
    #[arg(long, value_name = "KEY")]
    time_field: Option<String>,
    /// How to read ambiguous times: day-first, month-first, serial, s, ms, us, ns, or a pattern such as
    /// %d/%m/%Y
    #[arg(long, value_name = "FORMAT")]
    time_format: Option<TimeFormat>,
    /// The zone of times that name none, such as Europe/Berlin or +05:30 [default: UTC]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    time_zone: Option<Zone>,
    /// How to read ambiguous numbers, such as 1,234
    #[arg(long, value_name = "MARK", value_parser = choice::<DecimalMark>())]
    decimal_mark: Option<DecimalMark>,
}

impl RecordFlags {
    pub(super) fn apply(&self, job: &mut Job) {
        job.read.format = self.format;
        job.read.encoding = self.encoding;
        let fields = &mut job.read.fields;
        fields.columns = self.columns.clone();
        fields.id = self.id_field.clone();
        fields.set = self.set_field.clone();
        fields.time = self.time_field.clone();
        fields.time_format = self.time_format.clone();
        fields.time_zone = self.time_zone.clone();
        fields.decimal_mark = self.decimal_mark;
    }
}
