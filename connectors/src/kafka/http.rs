//! The HTTP client for the services beside a Kafka cluster.

use std::time::Duration;

use ureq::Agent;
use ureq::tls::{PemItem, RootCerts, TlsConfig, TlsProvider, parse_pem};

/// A client that trusts the certificates in `pem`, or else the system's. An error status is no error to it.
pub(super) fn agent(pem: Option<&[u8]>, timeout: Duration) -> Agent {
    let certificate =
        |item| if let Ok(PemItem::Certificate(certificate)) = item { Some(certificate) } else { None };
    let roots = pem.map_or(RootCerts::PlatformVerifier, |pem| parse_pem(pem).filter_map(certificate).into());
    let tls = TlsConfig::builder().provider(TlsProvider::NativeTls).root_certs(roots).build();
    // A redirect could take a secret to another host.
    let config = Agent::config_builder().tls_config(tls).max_redirects(0).http_status_as_error(false);
    config.timeout_global(Some(timeout)).build().new_agent()
}
