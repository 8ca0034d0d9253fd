//! Stands between a validator and the server: it counts requests, and can answer in the server's place.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::Server;

#[derive(Default)]
struct Shared {
    requests: AtomicUsize,
    /// Raw bytes to answer with.
    script: Mutex<Option<String>>,
}

pub struct Relay {
    pub url: String,
    shared: Arc<Shared>,
}

impl Relay {
    pub async fn to(server: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = server.base.replace(&server.origin, &format!("http://{}", listener.local_addr().unwrap()));
        let relay = Self { url, shared: Arc::default() };
        let (shared, upstream) = (relay.shared.clone(), server.origin.replace("http://", ""));
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(exchange(client, upstream.clone(), shared.clone()));
            }
        });
        relay
    }

    pub fn requests(&self) -> usize {
        self.shared.requests.load(Ordering::SeqCst)
    }

    pub fn answer(&self, status: u16, body: &str) {
        let head = format!("HTTP/1.1 {status} Scripted\r\nConnection: close\r\nContent-Length: {}", body.len());
        *self.shared.script.lock().unwrap() = Some(format!("{head}\r\n\r\n{body}"));
    }

    /// Closes each connection without an answer.
    pub fn cut(&self) {
        *self.shared.script.lock().unwrap() = Some(String::new());
    }

    pub fn mend(&self) {
        *self.shared.script.lock().unwrap() = None;
    }
}

fn is_whole(request: &str) -> bool {
    request.split_once("\r\n\r\n").is_some_and(|(head, body)| {
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        body.len() >= length.map_or(0, |length| length.parse().unwrap())
    })
}

async fn exchange(mut client: TcpStream, upstream: String, shared: Arc<Shared>) -> std::io::Result<()> {
    let mut request = Vec::new();
    while !is_whole(&String::from_utf8_lossy(&request)) {
        if client.read_buf(&mut request).await? == 0 {
            return Ok(());
        }
    }
    shared.requests.fetch_add(1, Ordering::SeqCst);
    let script = shared.script.lock().unwrap().clone();
    if let Some(answer) = script {
        return client.write_all(answer.as_bytes()).await;
    }
    let mut server = TcpStream::connect(upstream).await?;
    let request = String::from_utf8_lossy(&request).replacen("\r\n", "\r\nConnection: close\r\n", 1);
    server.write_all(request.as_bytes()).await?;
    tokio::io::copy(&mut server, &mut client).await.map(drop)
}
