//! The table of routes, from which the router, its policies and the OpenAPI document are made.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::DefaultBodyLimit;
use axum::http::{Method, StatusCode, Uri};
use axum::{Json, Router, middleware};
use floodwall_api_types::Problem;
use utoipa::openapi::extensions::Extensions;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, Header, Object, OpenApi, Ref, ResponseBuilder, Type};
use utoipa_axum::router::{OpenApiRouter, UtoipaMethodRouter};
use utoipa_axum::routes;

use super::middleware::{RequestFilter, RequestKind, RoutePolicy, filter_request};
use super::{
    analysis, attacks, backup, blackholes, console, customers, exabgp, fleet, flows, log,
    neighbors, notify, rules, samples, status, tokens,
};
use crate::service::{Access, Service};

type Route = UtoipaMethodRouter<Arc<Service>>;

fn table() -> RouteTable {
    use Access::*;
    use RequestKind::*;
    RouteTable::new()
        .add(Public, Ordinary, routes!(status::health))
        .add(AnyToken, Ordinary, routes!(document))
        .add(AnyToken, Ordinary, routes!(tokens::identity))
        .add(AnyToken, Ordinary, routes!(analysis::convert))
        .add(AnyToken, Ordinary, routes!(status::show))
        .add(AnyToken, Ordinary, routes!(status::metrics))
        .add(AnyToken, Ordinary, routes!(status::traffic))
        .add(AnyToken, Ordinary, routes!(rules::list))
        .add(AnyToken, Ordinary, routes!(rules::show))
        .add(AnyToken, Ordinary, routes!(blackholes::list))
        .add(AnyToken, Ordinary, routes!(customers::list))
        .add(AnyToken, Ordinary, routes!(attacks::list))
        .add(AnyToken, Ordinary, routes!(attacks::show))
        .add(AnyToken, Ordinary, routes!(attacks::pcap))
        .add(AnyToken, Ordinary, routes!(log::list))
        .add(AnyToken, Ordinary, routes!(log::history))
        .add(AnyToken, Ordinary, routes!(analysis::check))
        .add(AnyToken, Ordinary, routes!(analysis::explain))
        .add(AnyToken, Stream, routes!(log::follow))
        .add(AnyToken, Stream, routes!(samples::follow_all))
        .add(AnyToken, Stream, routes!(samples::follow_rule))
        .add(Writers, Ordinary, routes!(rules::add))
        .add(Writers, Ordinary, routes!(rules::edit))
        .add(Writers, Ordinary, routes!(rules::enforce))
        .add(Writers, Ordinary, routes!(rules::delete_by_id))
        .add(Writers, Ordinary, routes!(rules::delete_by_match))
        .add(Writers, Ordinary, routes!(blackholes::add))
        .add(Writers, Ordinary, routes!(blackholes::delete))
        .add(Writers, Ordinary, routes!(exabgp::run))
        .add(Unscoped, Ordinary, routes!(neighbors::list))
        .add(Unscoped, Ordinary, routes!(neighbors::show))
        .add(Unscoped, Ordinary, routes!(neighbors::list_routes))
        .add(Unscoped, Ordinary, routes!(flows::list))
        .add(Unscoped, Ordinary, routes!(analysis::rule_set))
        .add(Unscoped, Ordinary, routes!(fleet::members))
        .add(Unscoped, Ordinary, routes!(fleet::rules))
        .add(Unscoped, Stream, routes!(fleet::follow))
        .add(Operators, Bulk, routes!(rules::apply))
        .add(Operators, Ordinary, routes!(rules::delete_selected))
        .add(Operators, Ordinary, routes!(attacks::end))
        .add(Operators, Ordinary, routes!(neighbors::refresh))
        .add(Operators, Ordinary, routes!(neighbors::clear))
        .add(Operators, Ordinary, routes!(neighbors::disable))
        .add(Operators, Ordinary, routes!(neighbors::enable))
        .add(Socket, Ordinary, routes!(tokens::list, tokens::add))
        .add(Socket, Ordinary, routes!(tokens::delete))
        .add(Socket, Ordinary, routes!(backup::get))
        .add(Socket, Bulk, routes!(backup::restore))
        .add(Socket, Ordinary, routes!(notify::test))
        .add(Socket, Ordinary, routes!(status::reload))
        .add(Socket, Ordinary, routes!(status::stop))
}

/// Returns the router for the API and the console, with the middleware applied.
pub fn router(service: Arc<Service>) -> Router {
    let mut table = table();
    let public = RoutePolicy {
        access: Access::Public,
        kind: RequestKind::Ordinary,
    };
    (table.policies).extend(console::paths().map(|path| ((Method::GET, path), public)));
    let filter = Arc::new(RequestFilter::new(service.clone(), table.policies));
    Router::from(table.routes)
        .merge(console::routes())
        .fallback(async |uri: Uri| {
            let detail = format!("there is no route {}", uri.path());
            Problem::new(StatusCode::NOT_FOUND, detail)
        })
        .method_not_allowed_fallback(async |method: Method| {
            let detail = format!("this route does not take {method}");
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, detail)
        })
        // The middleware limits each body by its route's policy.
        .layer(DefaultBodyLimit::disable())
        .layer(middleware::from_fn_with_state(filter, filter_request))
        .with_state(service)
}

/// Get this OpenAPI document
#[utoipa::path(get, path = "/api/v1/openapi.json", operation_id = "openapi",
    responses((status = OK, description = "OpenAPI", body = Object)))]
async fn document() -> Json<OpenApi> {
    // The document is large and seldom requested, so it is built each time.
    let mut document = table().routes.into_openapi();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    (document.components.get_or_insert_default()).add_security_scheme("token", bearer);
    Json(document)
}

fn access_name(access: Access) -> &'static str {
    match access {
        Access::Public => "public",
        Access::AnyToken => "any-token",
        Access::Writers => "writers",
        Access::Unscoped => "unscoped",
        Access::Operators => "operators",
        Access::Socket => "socket",
    }
}

#[derive(utoipa::OpenApi)]
#[openapi(info(title = "floodwall"), components(schemas(Problem)))]
struct BaseDocument;

struct RouteTable {
    routes: OpenApiRouter<Arc<Service>>,
    policies: HashMap<(Method, String), RoutePolicy>,
}

impl RouteTable {
    fn new() -> Self {
        Self {
            routes: OpenApiRouter::with_openapi(<BaseDocument as utoipa::OpenApi>::openapi()),
            policies: HashMap::new(),
        }
    }

    /// Adds a route with its policy, and documents its access and its error response.
    fn add(mut self, access: Access, kind: RequestKind, mut route: Route) -> Self {
        let problem = Content::new(Some(Ref::from_schema_name("Problem")));
        let failure = ResponseBuilder::new()
            .description("Why the request failed")
            .content("application/problem+json", problem.clone())
            .build();
        let mut retry_after = Header::new(Object::with_type(Type::Integer));
        retry_after.description = Some("The seconds to wait before trying again".into());
        let over_quota = ResponseBuilder::new()
            .description("The token is over a quota or a limit, and nothing was done")
            .header("Retry-After", retry_after)
            .content("application/problem+json", problem)
            .build();
        let takes_token = !matches!(access, Access::Public | Access::Socket);
        for (path, item) in &mut route.1.paths {
            let operations = [
                (Method::GET, &mut item.get),
                (Method::POST, &mut item.post),
                (Method::PUT, &mut item.put),
                (Method::PATCH, &mut item.patch),
                (Method::DELETE, &mut item.delete),
            ];
            for (method, operation) in operations {
                let Some(operation) = operation else { continue };
                (self.policies).insert((method, path.clone()), RoutePolicy { access, kind });
                (operation.responses.responses).insert("default".into(), failure.clone().into());
                operation.extensions =
                    Some(Extensions::from_iter([("x-access", access_name(access))]));
                if takes_token {
                    (operation.responses.responses).insert("429".into(), over_quota.clone().into());
                    operation.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
                }
            }
        }
        self.routes = self.routes.routes(route);
        self
    }
}
