//! The `sad` program. Linked as `kubectl-sad`, it is a kubectl plugin.

fn main() -> std::process::ExitCode {
    subject_access_delegation::main()
}
