//! The routes for keys. No answer repeats what was sent.

use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use zeroize::Zeroizing;

use super::Api;
use super::error::{ApiError, Bounded, Parameters};
use crate::srtp::{Key, KeyError, Mki, parse_key_json};
use crate::wire::text;

impl From<KeyError> for ApiError {
    fn from(error: KeyError) -> Self {
        let field = match &error {
            KeyError::Invalid { field, .. } | KeyError::Missing(field) => field,
            KeyError::Repeated(field) => field,
            KeyError::Unknown(name) => name.as_str(),
            KeyError::Form | KeyError::NotJson => "body",
        };
        Self::new(StatusCode::BAD_REQUEST, field, error.to_string())
    }
}

fn read(body: Zeroizing<Vec<u8>>) -> Result<Key, KeyError> {
    let text = Zeroizing::new(text::decode(&body).map_err(|_| KeyError::NotJson)?.into_owned());
    parse_key_json(text.trim_start_matches('\u{feff}'))
}

/// Installs or replaces a key. It is never read back.
#[cfg_attr(feature = "internals", utoipa::path(post, path = "/v1/keys",
    request_body = Key,
    responses((status = 204, description = "Done"))))]
pub(super) async fn install(
    State(api): State<Api>,
    Bounded(body): Bounded,
) -> Result<StatusCode, ApiError> {
    api.gateway.install_key(read(Zeroizing::new(body.into()))?)?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[cfg_attr(feature = "internals", derive(utoipa::IntoParams))]
#[serde(deny_unknown_fields)]
#[cfg_attr(feature = "internals", into_params(parameter_in = Query))]
pub(super) struct WhichKey {
    id: String,
}

/// Removes a key.
#[cfg_attr(feature = "internals", utoipa::path(delete, path = "/v1/keys",
    params(WhichKey),
    responses((status = 204, description = "Done"))))]
pub(super) async fn remove(
    State(api): State<Api>,
    Parameters(which): Parameters<WhichKey>,
) -> Result<StatusCode, ApiError> {
    api.gateway.remove_key(which.id.parse::<Mki>()?)?;
    Ok(StatusCode::NO_CONTENT)
}
