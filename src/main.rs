use std::process::ExitCode;

fn main() -> ExitCode {
    auditflow::main()
}
