use crate::sink::elasticsearch::mapping::{FlatType, index_template};
use crate::term::console::Stream;

/// Print an index template for Elasticsearch or OpenSearch, for an account that may not set up mappings
#[derive(clap::Args)]
pub struct Args {
    /// The indices that it is for, like `audit-*`
    pattern: String,
    /// The sink's `format`
    #[arg(long, default_value = "json")]
    format: Format,
    /// Make it for OpenSearch, which has another type for OCSF's `unmapped`
    #[arg(long)]
    opensearch: bool,
    /// Make the indices data streams
    #[arg(long)]
    data_stream: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Json,
    Ocsf,
    Ecs,
}

pub fn run(args: &Args) -> u8 {
    let flat = match args.format {
        Format::Json | Format::Ecs => None,
        Format::Ocsf if args.opensearch => Some(FlatType::OpenSearch),
        Format::Ocsf => Some(FlatType::Elasticsearch),
    };
    Stream::Out.say(format!(
        "{:#}",
        index_template(&args.pattern, flat, args.data_stream)
    ));
    0
}
