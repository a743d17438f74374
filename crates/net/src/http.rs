//! The HTTP server under the operator's probes and `kubectl dk ui`.

use std::{
    convert::Infallible,
    io,
    net::{Ipv4Addr, SocketAddr},
    rc::Rc,
    time::Duration,
};

use hyper::{Request, Response, body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

/// `[::]` stands for every address of both families, or of IPv4 alone on a host that has no IPv6.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let bind = |address: SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(128)?;
        TcpListener::from_std(socket.into())
    };
    bind(address).or_else(|error| match address.ip().is_unspecified() && error.kind() != io::ErrorKind::AddrInUse {
        true => bind((Ipv4Addr::UNSPECIFIED, address.port()).into()),
        false => Err(error),
    })
}

/// Never returns. It must run in a `LocalSet`.
pub async fn serve(listener: TcpListener, respond: impl AsyncFn(Request<Incoming>) -> Response<String> + 'static) {
    let respond = Rc::new(respond);
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let respond = respond.clone();
        tokio::task::spawn_local(async move {
            let service = service_fn(|request| async { Ok::<_, Infallible>(respond(request).await) });
            http1::Builder::new().timer(TokioTimer::new()).serve_connection(TokioIo::new(stream), service).await
        });
    }
}
