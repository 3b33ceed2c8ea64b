//! The routes for user profiles and affiliation documents.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;

use super::Api;
use super::error::{ApiError, Bounded, Parameters};
use crate::control::UserDocument;
use crate::driver::{Handle, changes};
use crate::model::typed;
use crate::wire::Service;
use crate::wire::signalling::user_document::DocumentKind;

/// The user profiles and affiliation documents that are in force.
#[cfg_attr(feature = "internals", utoipa::path(get, path = "/v1/user-documents",
    responses((status = 200, description = "In order of service and kind", body = Vec<UserDocument>))))]
pub(super) async fn user_documents(State(api): State<Api>) -> Json<Vec<UserDocument>> {
    Json(api.gateway.user_documents())
}

#[derive(Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::IntoParams))]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "internals", into_params(parameter_in = Query))]
pub(super) struct OfService {
    /// For an empty affiliation document that does not show its service.
    #[serde(default, deserialize_with = "typed::optional_word")]
    service: Option<Service>,
}

/// Subscribes to the groups of a user profile or an affiliation document, in place of those of the
/// last of its kind and service.
#[cfg_attr(feature = "internals", utoipa::path(method(post, put), path = "/v1/user-documents",
    params(OfService),
    request_body(content = String, content_type = "application/xml"),
    responses((status = 200, description = "In effect", body = UserDocument))))]
pub(super) async fn set_user_document(
    State(api): State<Api>,
    Parameters(OfService { service }): Parameters<OfService>,
    Bounded(body): Bounded,
) -> Result<Json<UserDocument>, ApiError> {
    let set = move |gateway: &Handle| gateway.set_user_document(&body, service);
    Ok(Json(changes::in_turn(&api.gateway, set).await??))
}

#[derive(Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::IntoParams))]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "internals", into_params(parameter_in = Query))]
pub(super) struct WhichDocuments {
    /// Only those of this kind.
    #[serde(default, deserialize_with = "typed::optional_word")]
    kind: Option<DocumentKind>,
    /// Only those of this service.
    #[serde(default, deserialize_with = "typed::optional_word")]
    service: Option<Service>,
}

/// Forgets the documents that were posted. Those of the configuration's files count again.
#[cfg_attr(feature = "internals", utoipa::path(delete, path = "/v1/user-documents",
    params(WhichDocuments),
    responses((status = 204, description = "Done"))))]
pub(super) async fn forget_user_documents(
    State(api): State<Api>,
    Parameters(WhichDocuments { kind, service }): Parameters<WhichDocuments>,
) -> Result<StatusCode, ApiError> {
    let forget = move |gateway: &Handle| gateway.forget_user_documents(kind, service);
    changes::in_turn(&api.gateway, forget).await??;
    Ok(StatusCode::NO_CONTENT)
}
