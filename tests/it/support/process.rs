use std::{
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Command, Stdio},
    sync::LazyLock,
};

/// A child process that is killed when the test ends, however it ends.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, name: &str) {
        let command = format!("kill -{name} {}", self.0.id());
        assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn example(name: &str) -> Command {
    // Built here, because `cargo test --test it` would leave stale examples in place.
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let build = Command::new(env!("CARGO"))
            .args(["build", "--offline", "--examples", "--features", "full"])
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            .env_clear()
            .envs(std::env::vars().filter(|(name, _)| !is_set_by_cargo_test(name)))
            .output()
            .unwrap();
        assert!(build.status.success(), "{}", String::from_utf8_lossy(&build.stderr));
        PathBuf::from(env!("CARGO_TARGET_TMPDIR")).with_file_name("debug").join("examples")
    });
    let mut command = Command::new(FOLDER.join(name));
    command.env_clear().env("PORT", "0");
    command
}

/// Build scripts watch these, so passing them on would rebuild dependencies.
fn is_set_by_cargo_test(name: &str) -> bool {
    name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") || name == "OUT_DIR"
}

/// Starts a server and returns the first URL that it prints.
pub fn start(command: &mut Command) -> (Process, String) {
    let mut process = Process(command.stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(process.0.stdout.take().unwrap()).lines().map_while(Result::ok);
    let url = lines
        .by_ref()
        .find_map(|line| Some(line[line.find("http://")?..].split(' ').next()?.to_owned()));
    std::thread::spawn(move || lines.count());
    (process, url.expect("the server printed no URL"))
}
