//! A plain GET, for `mbsrelay status` and the modem.

use std::error::Error;
use std::net::SocketAddr;

use axum::body::{Body, Bytes};
use axum::http::{Request, header};
use hyper_util::rt::TokioIo;

/// The status, and a body of at most `limit` bytes. A failure to connect is an `io::Error`.
pub(crate) async fn get(
    address: SocketAddr,
    path: &str,
    token: Option<&str>,
    limit: usize,
) -> Result<(u16, Bytes), Box<dyn Error + Send + Sync>> {
    let stream = tokio::net::TcpStream::connect(address).await?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let mut request = Request::get(path).header(header::HOST, address.to_string());
    if let Some(token) = token {
        request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
    }
    let response = sender.send_request(request.body(Body::empty())?).await?;
    let status = response.status().as_u16();
    Ok((status, axum::body::to_bytes(Body::new(response.into_body()), limit).await?))
}
