//! The flags of the HTTP server.

use clap::{Args, ValueHint};
use streamlsh_pipelines::{Error, Span};
use streamlsh_server::{BearerToken, Options};

use super::common::read_secret;

#[derive(Debug, Args)]
#[command(next_help_heading = "HTTP")]
pub(crate) struct ListenFlags {
    /// The HTTP address; commands other than serve offer only metrics and the page [default for serve:
    /// 127.0.0.1:8080]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// A file with the bearer token, needed off loopback [default: the variable STREAMLSH_TOKEN]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, value_parser = |path: &str| read_secret(path).map(BearerToken::new))]
    token_file: Option<BearerToken>,
    /// Let in anyone who can connect, even off loopback
    #[arg(long)]
    no_auth: bool,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "HTTP")]
pub(super) struct ServingFlags {
    /// How long a request may wait for the stream; a slow client gets three times as long
    #[arg(long, value_name = "D", default_value_t = Options::default().timeout)]
    request_timeout: Span,
    /// Refuse interests, so that no client can start the catalogue that they need
    #[arg(long)]
    no_interests: bool,
}

impl ListenFlags {
    /// The options of the monitoring server, or `None` without `--listen`. For commands other than `serve`.
    pub(super) fn monitoring_options(&self) -> Result<Option<Options>, Error> {
        if self.listen.is_none() && (self.token_file.is_some() || self.no_auth) {
            return Err(Error::Usage("--token-file and --no-auth need --listen".into()));
        }
        Ok(self.listen.is_some().then(|| self.options()))
    }

    pub(super) fn options(&self) -> Options {
        let mut options = Options::default();
        options.listen = self.listen.clone().unwrap_or(options.listen);
        let variable = std::env::var_os("STREAMLSH_TOKEN");
        options.token =
            self.token_file.clone().or(variable.map(|token| BearerToken::new(token.as_encoded_bytes())));
        options.no_auth = self.no_auth;
        options
    }
}

impl ServingFlags {
    pub(super) fn apply(&self, options: &mut Options) {
        options.timeout = self.request_timeout;
        options.takes_interests = !self.no_interests;
    }
}
