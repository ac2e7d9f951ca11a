//! `floodwall neighbor routes`.

use std::io::Write;
use std::num::NonZeroUsize;

use floodwall_api_types::{MAX_ROUTE_PAGE, RouteQuery, UnicastRoute};
use floodwall_client::Client;

use crate::output::{self, Column, optional};

#[derive(clap::Args)]
pub struct Args {
    /// Only the routes that cover this address or prefix, or lie within it
    #[arg(long, value_name = "PREFIX")]
    prefix: Option<String>,
    /// Only the first routes
    #[arg(long, value_name = "COUNT")]
    limit: Option<NonZeroUsize>,
}

/// Prints each page as it comes, so that a full table is never in memory.
pub fn run(route: &str, args: Args, client: &Client, json: bool) -> anyhow::Result<()> {
    let mut left = args.limit.map_or(usize::MAX, usize::from);
    let query = RouteQuery {
        prefix: args.prefix,
        limit: Some(left.min(MAX_ROUTE_PAGE)),
        after: None,
    };
    let mut next = Some(format!("{route}?{}", serde_urlencoded::to_string(query)?));
    let (mut is_first, mut is_read) = (true, true);
    while let Some(route) = next.filter(|_| left > 0 && is_read) {
        let page;
        (page, next) = client.get_page(&route)?;
        let mut routes: Vec<UnicastRoute> = page.parse()?;
        routes.truncate(left);
        left -= routes.len();
        let text = match json {
            true => json_elements(&routes, is_first)?,
            false => rows(routes, is_first),
        };
        is_first = false;
        // A reader that exits early, like `head`, spares the daemon the other pages.
        output::stream(|out| {
            let written = out.write_all(text.as_bytes()).and_then(|()| out.flush());
            written.inspect_err(|_| is_read = false)
        })?;
    }
    match json {
        true => output::print_line("]"),
        false => Ok(()),
    }
}

/// Returns a page's part of one JSON array, without the closing bracket.
fn json_elements(routes: &[UnicastRoute], is_first: bool) -> serde_json::Result<String> {
    let elements = routes.iter().map(serde_json::to_string);
    let elements = elements.collect::<Result<Vec<_>, _>>()?.join(",");
    Ok(match is_first {
        true => format!("[{elements}"),
        false if routes.is_empty() => elements,
        false => format!(",{elements}"),
    })
}

/// Returns a page's lines. Only the first page has the headings.
fn rows(routes: Vec<UnicastRoute>, is_first: bool) -> String {
    if routes.is_empty() && is_first {
        return "No routes.\n".into();
    }
    let columns = [
        Column::Text("NEIGHBOR"),
        Column::Text("STATE"),
        Column::Number("FIRST AS"),
        Column::Number("ORIGIN AS"),
        Column::Number("PATH LENGTH"),
        Column::Text("PREFIX"),
    ];
    let row = |route: UnicastRoute| {
        let asn = |asn: Option<u32>| asn.map_or("-".into(), |asn| asn.to_string());
        [
            route.neighbor.to_string(),
            route.state + if route.stale { ",stale" } else { "" },
            asn(route.first_as),
            asn(route.origin_as),
            route.as_path_length.to_string(),
            optional(route.rd.map(|rd| format!("rd {rd} "))) + &route.prefix,
        ]
    };
    let table = output::table(columns, routes.into_iter().map(row));
    let lines = table.lines().skip(usize::from(!is_first));
    lines.flat_map(|line| [line, "\n"]).collect()
}
