//! The flags that describe the format and fields of input records.

use std::path::PathBuf;

use clap::{Args, ValueHint};
use streamlsh_pipelines::{Credential, DecimalMark, Encoding, Format, Job, RegistryUrl, TimeFormat, Zone};

use super::help::{choice, secret};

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
    /// The key to use in place of `delete`, or `none`
    #[arg(long, value_name = "KEY")]
    delete_field: Option<String>,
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
    /// Decode Avro, Protobuf and JSON keys and values by the schemas that they name in this registry
    #[arg(long, value_name = "URL", value_parser = secret::<RegistryUrl>())]
    schema_registry: Option<RegistryUrl>,
    /// The registry's user and password; best given in the environment or the config
    #[arg(long, value_name = "USER:PASSWORD", value_parser = secret::<Credential>())]
    schema_registry_auth: Option<Credential>,
    /// The registry's bearer token; best given in the environment or the config
    #[arg(long, value_name = "TOKEN", value_parser = secret::<Credential>())]
    schema_registry_token: Option<Credential>,
    /// The certificates to trust for the registry [default: the system's]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    schema_registry_ca: Option<PathBuf>,
    /// An .avsc or .proto file, for Kafka values that name no schema
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    schema: Option<PathBuf>,
    /// The message of that .proto file, if it has several
    #[arg(long, value_name = "NAME")]
    message: Option<String>,
}

impl RecordFlags {
    pub(super) fn apply(&self, job: &mut Job) {
        job.read.format = self.format;
        job.read.encoding = self.encoding;
        let schema = &mut job.read.schema;
        schema.registry = self.schema_registry.clone();
        schema.registry_auth = self.schema_registry_auth.clone();
        schema.registry_token = self.schema_registry_token.clone();
        schema.registry_ca = self.schema_registry_ca.clone();
        schema.file = self.schema.clone();
        schema.message = self.message.clone();
        let fields = &mut job.read.fields;
        fields.columns = self.columns.clone();
        fields.id = self.id_field.clone();
        fields.delete = self.delete_field.clone();
        fields.set = self.set_field.clone();
        fields.time = self.time_field.clone();
        fields.time_format = self.time_format.clone();
        fields.time_zone = self.time_zone.clone();
        fields.decimal_mark = self.decimal_mark;
    }
}
