//! The routes. Each is registered together with its part of the OpenAPI document.

mod groups;
mod item;
mod monitoring;
mod schemas;
mod search;
mod status;
mod writes;

use std::sync::Arc;
use std::time::Instant;

use axum::body::Bytes;
use axum::extract::{MatchedPath, Request, State};
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use streamlsh_pipelines::{Control, Job};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::{IntoResponses, OpenApi};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::monitoring::Monitoring;
use crate::guard::Guard;
use crate::pool::LeasedBytes;
use crate::problem::Problem;
use crate::service::Service;
use crate::upload::refuse;

/// The web page's content security policy: only its own script runs, it can reach only this server, and no
/// other page can frame it.
const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// The path, content type and text of each file of the web page.
const PAGE_FILES: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("../page/index.html")),
    ("/page.js", "text/javascript; charset=utf-8", include_str!("../page/page.js")),
    ("/page.css", "text/css; charset=utf-8", include_str!("../page/page.css")),
];

/// The parts of the OpenAPI document that belong to no route.
#[derive(OpenApi)]
#[openapi(
    info(title = "streamlsh", description = "Similarity search over endless streams."),
    components(schemas(Problem, writes::ReceiptBody)),
    security((), ("token" = []))
)]
struct Document;

/// The error responses that every write and search route can give, for the OpenAPI document.
#[derive(IntoResponses)]
#[expect(dead_code, reason = "only the OpenAPI document uses it")]
enum Failures {
    /// The token is missing or wrong.
    #[response(status = 401)]
    Unauthorized(Problem),
    /// The request came from a web page of another site, or is a write to a server that is `--read-only`.
    #[response(status = 403)]
    Forbidden(Problem),
    /// The body was too slow to arrive.
    #[response(status = 408)]
    Slow(Problem),
    /// The body is too large.
    #[response(status = 413)]
    TooLarge(Problem),
    /// The body is compressed, or multipart.
    #[response(status = 415)]
    Compressed(Problem),
    /// The server is overloaded. Try again after `Retry-After`.
    #[response(status = 429)]
    Overloaded(Problem),
    /// The server is stopping, waits for a lost process, or has no connection to spare.
    #[response(status = 503)]
    Unavailable(Problem),
    /// The job did not reach the request within `--request-timeout`.
    #[response(status = 504)]
    TimedOut(Problem),
}

/// Builds the router. Without a `service`, it has no write or search routes.
pub(crate) fn all(job: &Job, control: &Control, guard: Guard, service: Option<Arc<Service>>) -> Router {
    let monitoring = Arc::new(Monitoring::new(job, control, service.clone()));
    let unknown = match service {
        Some(_) => "there is no such route; see /openapi.json",
        None => "there is no such route; only `streamlsh serve` takes writes and searches",
    };
    let mut described = OpenApiRouter::with_openapi(Document::openapi())
        .routes(routes!(monitoring::health))
        .routes(routes!(monitoring::readiness))
        .routes(routes!(monitoring::metrics))
        .routes(routes!(status::status))
        .with_state(Arc::clone(&monitoring));
    if service.is_none() {
        described = described
            .merge(OpenApiRouter::new().routes(routes!(groups::list)).with_state(Arc::clone(&monitoring)));
    }
    if let Some(service) = service {
        let serving = OpenApiRouter::new()
            .routes(routes!(writes::items))
            .routes(routes!(item::describe, writes::delete))
            .routes(routes!(writes::interests))
            .routes(routes!(writes::dedup))
            .routes(routes!(search::search));
        described = described.merge(serving.with_state(service));
    }
    let (mut router, mut document) = described.split_for_parts();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", bearer);
    let document = Arc::new(document);
    for (path, kind, text) in PAGE_FILES {
        router = router.route(path, get(move || async move { ([(CONTENT_TYPE, kind)], text) }));
    }
    router
        .route("/openapi.json", get(move || async move { Json(document) }))
        .fallback(move |request| refuse(request, Problem::new(StatusCode::NOT_FOUND, unknown)))
        .method_not_allowed_fallback(|request| {
            refuse(
                request,
                Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method; see `Allow`"),
            )
        })
        .layer(middleware::from_fn_with_state((Arc::new(guard), monitoring), check_and_count))
}

/// The middleware around every route: checks access, counts the request, and adds the security headers.
async fn check_and_count(
    State((guard, monitoring)): State<(Arc<Guard>, Arc<Monitoring>)>,
    request: Request,
    next: Next,
) -> Response {
    let started = Instant::now();
    let route = request.extensions().get::<MatchedPath>().cloned();
    let mut response = match guard.check(&request).and_then(|()| check_parameters(&request)) {
        Ok(()) => next.run(request).await,
        Err(problem) => refuse(request, problem).await.into_response(),
    };
    let route = route.as_ref().map_or("other", MatchedPath::as_str);
    monitoring.metrics.count_request(route, response.status(), started.elapsed());
    let headers = response.headers_mut();
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if route == "/" {
        headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(PAGE_POLICY));
    }
    response
}

/// Refuses URL parameters on the POST routes that take none. If they were ignored, the client would believe
/// that they had been applied.
fn check_parameters(request: &Request) -> Result<(), Problem> {
    let has_any = request.uri().query().is_some_and(|parameters| !parameters.is_empty());
    if has_any && request.method() == Method::POST && request.uri().path() != "/dedup" {
        return Err(Problem::bad_request("this route has no URL parameters; put them in the body, as keys"));
    }
    // Clients add parameters of their own to any URL, but a filter that is ignored here would delete the
    // wrong item.
    let mut names = request
        .uri()
        .query()
        .unwrap_or("")
        .split('&')
        .flat_map(|pair| pair.split(['=', '[', '%', '.']).next());
    if request.method() == Method::DELETE && names.any(|name| matches!(name, "where" | "filter" | "filters"))
    {
        return Err(Problem::bad_request(writes::FILTERED_DELETE));
    }
    Ok(())
}

/// A response whose `body` is already serialized JSON. A newline is appended.
fn json(status: StatusCode, mut body: LeasedBytes) -> Response {
    body.bytes.push(b'\n');
    (status, [(CONTENT_TYPE, "application/json")], Bytes::from_owner(body)).into_response()
}
