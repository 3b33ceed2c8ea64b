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

pub(super) async fn leases(State(api): State<Api>) -> Response {
    list(api.gateway.leases().into_iter())
}

pub(super) async fn lease(
    State(api): State<Api>,
    JsonBody(request): JsonBody<LeaseRequest>,
) -> Result<Json<Lease>, ApiError> {
    Ok(Json(api.gateway.lease(&request)?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WhichLease {
    bearer: BearerId,
    client: String,
}

pub(super) async fn end_lease(
    State(api): State<Api>,
    Parameters(which): Parameters<WhichLease>,
) -> Result<StatusCode, ApiError> {
    api.gateway.end_lease(&which.bearer, &which.client)?;
    Ok(StatusCode::NO_CONTENT)
}
