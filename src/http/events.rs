//! The stream of server-sent events.

use std::convert::Infallible;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use futures_util::{StreamExt, stream};
use serde_json::json;

use super::{Api, ApiError, MAX_EVENT_STREAMS};
use crate::driver::EventError;

/// Server-sent events, from now on. A reader that falls behind gets `missed` with a `count`.
#[cfg_attr(feature = "internals", utoipa::path(get, path = "/v1/events",
    responses((status = 200, description = "The `data` of each event",
        body = crate::control::Event, content_type = "text/event-stream"))))]
pub(super) async fn events(State(api): State<Api>) -> Result<impl IntoResponse, ApiError> {
    let permit = api.event_streams.try_acquire_owned().map_err(|_| {
        let reason = format!("{MAX_EVENT_STREAMS} streams are open already; close one");
        ApiError::new(StatusCode::TOO_MANY_REQUESTS, "events", reason)
    })?;
    let events =
        stream::unfold((api.gateway.events(), permit), |(mut events, permit)| async move {
            let data = match events.recv().await {
                Ok(event) => serde_json::to_value(event).ok()?,
                Err(EventError::Missed(count)) => json!({"type": "missed", "count": count}),
                Err(EventError::Empty | EventError::Closed) => return None,
            };
            Some((
                Event::default().event(data["type"].as_str()?).data(data.to_string()),
                (events, permit),
            ))
        });
    // The comment tells a client at once that it will miss nothing from here on.
    let stream = stream::iter([Event::default().comment("listening")]).chain(events);
    Ok(Sse::new(stream.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default()))
}
