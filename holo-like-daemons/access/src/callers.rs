//! Connections to a TLS port. Anyone can open one, so they must not use up the descriptors.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::{Stream, stream};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tonic::transport::server::{Connected, TcpConnectInfo};

const MOST: usize = 256;
const MOST_OF_AN_ADDRESS: usize = 64;

type Counts = Arc<Mutex<HashMap<IpAddr, usize>>>;

pub struct Caller {
    stream: TcpStream,
    address: IpAddr,
    counts: Counts,
}

/// One too many is closed at once.
pub fn callers(listener: TcpListener) -> impl Stream<Item = io::Result<Caller>> {
    stream::unfold((listener, Counts::default()), |(listener, counts)| async {
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    if let Some(caller) = Caller::admit(stream, peer.ip(), &counts) {
                        return Some((Ok(caller), (listener, counts)));
                    }
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    })
}

impl Caller {
    fn admit(stream: TcpStream, address: IpAddr, counts: &Counts) -> Option<Self> {
        let mut open = counts.lock();
        let is_full = open.values().sum::<usize>() >= MOST;
        if is_full || open.get(&address) >= Some(&MOST_OF_AN_ADDRESS) {
            return None;
        }
        *open.entry(address).or_default() += 1;
        _ = stream.set_nodelay(true);
        Some(Self { stream, address, counts: counts.clone() })
    }

    fn stream(self: Pin<&mut Self>) -> Pin<&mut TcpStream> {
        Pin::new(&mut self.get_mut().stream)
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        let mut open = self.counts.lock();
        open.entry(self.address).and_modify(|count| *count -= 1);
        open.retain(|_, count| *count > 0);
    }
}

impl Connected for Caller {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.stream.connect_info()
    }
}

impl AsyncRead for Caller {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream().poll_read(context, buffer)
    }
}

impl AsyncWrite for Caller {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream().poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::StreamExt;
    use tokio::io::AsyncReadExt;
    use tokio::net::TcpSocket;

    use super::*;

    #[test]
    fn one_address_cannot_take_all_places_and_all_together_have_a_limit() {
        let test = async {
            let listener = TcpListener::bind("127.0.0.1:0").await?;
            let (server, mut callers) = (listener.local_addr()?, callers(listener).boxed());
            let mut call = async |host: u8| {
                let socket = TcpSocket::new_v4().unwrap();
                socket.bind(([127, 0, 0, host], 0).into()).unwrap();
                let mut stream = socket.connect(server).await.unwrap();
                tokio::select! {
                    caller = callers.next() => caller,
                    _ = stream.read_u8() => None,
                }
            };
            let mut open = Vec::new();
            for host in 1..=4 {
                for _ in 0..MOST_OF_AN_ADDRESS {
                    open.push(call(host).await.unwrap());
                }
                assert!(call(host).await.is_none());
            }
            assert!(call(5).await.is_none());
            open.pop();
            assert!(call(5).await.is_some());
            Ok(())
        };
        weft_runtime::block_on(test).unwrap();
    }
}
