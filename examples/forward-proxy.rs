//! A forward proxy that caps connections per host. See `--help` and `docs/proxy.md`.

fn main() -> std::process::ExitCode {
    tower_quota::proxy::main()
}
