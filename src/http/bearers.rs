//! The routes that change bearers.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;

use super::Api;
use super::error::{ApiError, JsonBody, Parameters};
use crate::control::BearerStatus;
use crate::driver::changes;
use crate::model::Bearer;
use crate::wire::BearerId;

/// Adds a bearer, or replaces it.
#[cfg_attr(feature = "internals", utoipa::path(post, path = "/v1/bearers",
    request_body = Bearer,
    responses((status = 200, description = "In effect", body = Option<BearerStatus>))))]
pub(super) async fn set_bearer(
    State(api): State<Api>,
    JsonBody(bearer): JsonBody<Bearer>,
) -> Result<Json<Option<BearerStatus>>, ApiError> {
    let id = bearer.id.clone();
    changes::in_turn(&api.gateway, |gateway| gateway.set_bearer(bearer)).await??;
    let machine = api.gateway.lock();
    let kept = machine.view().configured_bearer(&id).ok().flatten();
    Ok(Json(kept.and_then(|kept| machine.view().bearer(&kept.id))))
}

#[derive(Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::IntoParams))]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "internals", into_params(parameter_in = Query))]
pub(super) struct WhichBearer {
    id: BearerId,
}

/// Removes a bearer of the file or the API. What was announced of it stays.
#[cfg_attr(feature = "internals", utoipa::path(delete, path = "/v1/bearers",
    params(WhichBearer),
    responses((status = 204, description = "Done"))))]
pub(super) async fn remove_bearer(
    State(api): State<Api>,
    Parameters(WhichBearer { id }): Parameters<WhichBearer>,
) -> Result<StatusCode, ApiError> {
    changes::in_turn(&api.gateway, move |gateway| gateway.remove_bearer(&id)).await??;
    Ok(StatusCode::NO_CONTENT)
}
