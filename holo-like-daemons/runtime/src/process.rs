//! What each of Weft's programs needs: a runtime, signals, a server and an exit code.

use std::io;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;
use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_stream::wrappers::UnixListenerStream;
use tonic::service::RoutesBuilder;
use tonic::transport::Server;
use weft_proto::v1::logs_server::LogsServer;

use crate::logs::LogService;

/// Runs a future on this thread alone, which is all that a daemon's control plane has.
pub fn block_on<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(future);
    runtime.shutdown_background();
    result
}

/// Prints the error, if there is one.
pub fn exit_code(result: Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    let reader_left = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match error.downcast_ref::<tonic::Status>() {
        Some(status) => eprintln!("error: {}", status.message()),
        None if error.downcast_ref().is_some_and(reader_left) => {}
        None => eprintln!("error: {error:#}"),
    }
    ExitCode::FAILURE
}

/// The innermost cause, which is the one that tells a person something.
pub fn explain(status: &tonic::Status) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |it| it.source());
    let last = causes.last();
    let is_cut = |error: &io::Error| error.kind() == io::ErrorKind::UnexpectedEof;
    match last.and_then(|it| it.downcast_ref()).is_some_and(is_cut) {
        true => "it has hung up".into(),
        false => last.map_or(status.message().into(), ToString::to_string),
    }
}

/// Ends at SIGTERM or SIGINT, from the time of this call on.
pub fn termination() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Never ends if there is no deadline.
pub async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}

/// Serves gRPC in the background, with the logs, and reflection in both of its versions.
pub fn serve(listener: UnixListener, mut routes: RoutesBuilder) -> Result<()> {
    let reflection = || {
        let builder = tonic_reflection::server::Builder::configure();
        (builder.register_encoded_file_descriptor_set(weft_proto::DESCRIPTORS))
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    routes.add_service(reflection().build_v1()?).add_service(reflection().build_v1alpha()?);
    routes.add_service(LogsServer::new(LogService));
    serve_only(listener, routes);
    Ok(())
}

/// The same, with nothing added.
pub fn serve_only(listener: UnixListener, routes: RoutesBuilder) {
    let server = Server::builder()
        .initial_stream_window_size(crate::fib::WINDOW)
        .add_routes(routes.routes());
    tokio::spawn(async {
        if let Err(error) = server.serve_with_incoming(UnixListenerStream::new(listener)).await {
            tracing::error!("the API has stopped: {error}");
        }
    });
}
