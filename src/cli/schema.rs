use crate::config::schema;
use crate::term::console::Stream;

/// Print a JSON Schema of the pipeline file, for editors
#[derive(clap::Args)]
pub struct Args {
    /// Print the configuration reference instead
    #[arg(long)]
    markdown: bool,
}

pub fn run(args: &Args) -> u8 {
    let schema = schema::pipeline();
    Stream::Out.say(if args.markdown {
        schema::reference(&schema)
    } else {
        format!("{schema:#}")
    });
    0
}
