fn main() -> std::process::ExitCode {
    percore::cli::main()
}
