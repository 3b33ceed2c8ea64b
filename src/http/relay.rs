//! The routes by which remote devices ask for bearers.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Deserialize;

use super::Api;
use super::api::list;
use super::error::{ApiError, JsonBody, Parameters};
use crate::control::{Lease, LeaseRequest};
use crate::wire::BearerId;

/// The leases of remote devices.
#[cfg_attr(feature = "internals", utoipa::path(get, path = "/v1/relay",
    responses((status = 200, description = "All of them", body = Vec<Lease>))))]
pub(super) async fn leases(State(api): State<Api>) -> Response {
    list(api.gateway.leases().into_iter())
}

/// Makes or renews a lease on a bearer.
#[cfg_attr(feature = "internals", utoipa::path(post, path = "/v1/relay",
    request_body = LeaseRequest,
    responses((status = 200, description = "Granted", body = Lease))))]
pub(super) async fn lease(
    State(api): State<Api>,
    JsonBody(request): JsonBody<LeaseRequest>,
) -> Result<Json<Lease>, ApiError> {
    Ok(Json(api.gateway.lease(&request)?))
}

#[derive(Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::IntoParams))]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "internals", into_params(parameter_in = Query))]
pub(super) struct WhichLease {
    bearer: BearerId,
    client: String,
}

/// Ends a lease.
#[cfg_attr(feature = "internals", utoipa::path(delete, path = "/v1/relay",
    params(WhichLease),
    responses((status = 204, description = "Done"))))]
pub(super) async fn end_lease(
    State(api): State<Api>,
    Parameters(which): Parameters<WhichLease>,
) -> Result<StatusCode, ApiError> {
    api.gateway.end_lease(&which.bearer, &which.client)?;
    Ok(StatusCode::NO_CONTENT)
}
