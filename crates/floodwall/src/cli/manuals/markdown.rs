//! Converts a Markdown page of the manual to the body of a man page.

use anyhow::bail;
use clap_mangen::roff::{Inline, Roff, bold, italic, line_break, roman};
use pulldown_cmark::{Event, HeadingLevel, Options, Parser, Tag};

/// Adds `markdown` to `page`. The title becomes DESCRIPTION, and tables become lists.
pub fn render(markdown: &str, page: &mut Roff) -> anyhow::Result<()> {
    let mut events = Parser::new_ext(markdown, Options::ENABLE_TABLES);
    let mut columns = Vec::new();
    while let Some(event) = events.next() {
        match event {
            Event::Start(Tag::Heading { level, .. }) => {
                let title = plain(&inlines(&mut events)?);
                match level {
                    HeadingLevel::H1 => page.control("SH", ["DESCRIPTION"]),
                    HeadingLevel::H2 => page.control("SH", [title.as_str()]),
                    _ => page.control("SS", [title.as_str()]),
                };
            }
            Event::Start(Tag::Paragraph) => {
                page.control("PP", []).text(inlines(&mut events)?);
            }
            Event::Start(Tag::Item) => {
                page.control("IP", [r"\(bu", "2"])
                    .text(inlines(&mut events)?);
            }
            Event::Start(Tag::CodeBlock(_)) => {
                let code = plain(&inlines(&mut events)?);
                page.control("PP", []).control("RS", ["4"]);
                page.control("EX", []).text([roman(code.trim_end())]);
                page.control("EE", []).control("RE", []);
            }
            Event::Start(Tag::TableHead) => {
                columns = cells(&mut events)?.iter().map(|cell| plain(cell)).collect();
            }
            Event::Start(Tag::TableRow) => render_row(&columns, cells(&mut events)?, page),
            Event::Start(Tag::List(None) | Tag::Table(_)) | Event::End(_) | Event::Html(_) => {}
            Event::Start(Tag::HtmlBlock) => {}
            other => bail!("a man page has no form for {other:?}"),
        }
    }
    Ok(())
}

fn render_row(columns: &[String], cells: Vec<Vec<Inline>>, page: &mut Roff) {
    let mut cells = columns.iter().zip(cells);
    let mut term = cells.next().map(|(_, cell)| cell).unwrap_or_default();
    let mut body = Vec::new();
    for (column, cell) in cells {
        if column == "Default" {
            match plain(&cell).as_str() {
                "required" => term.push(roman(" (required)")),
                _ => term.extend([vec![roman(" (default: ")], cell, vec![roman(")")]].concat()),
            }
            continue;
        }
        body.extend((!body.is_empty()).then(line_break));
        body.extend((column != "Meaning").then(|| roman(format!("{column}: "))));
        body.extend(cell);
    }
    page.control("TP", []).text(term).text(body);
}

fn cells(events: &mut Parser) -> anyhow::Result<Vec<Vec<Inline>>> {
    let mut cells = Vec::new();
    while let Some(Event::Start(Tag::TableCell)) = events.next() {
        cells.push(inlines(events)?);
    }
    Ok(cells)
}

/// Reads the text up to the end of the element that has just started.
fn inlines(events: &mut Parser) -> anyhow::Result<Vec<Inline>> {
    let mut found = Vec::new();
    while let Some(event) = events.next() {
        match event {
            Event::Text(text) => found.push(roman(text.to_string())),
            Event::Code(text) => found.push(bold(text.to_string())),
            Event::SoftBreak => found.push(roman(" ")),
            Event::Start(Tag::Emphasis) => found.push(italic(plain(&inlines(events)?))),
            Event::Start(Tag::Strong) => found.push(bold(plain(&inlines(events)?))),
            Event::Start(Tag::Paragraph) => found.extend(inlines(events)?),
            Event::Start(Tag::Link { dest_url, .. }) => {
                found.extend(inlines(events)?);
                let file = dest_url.split('#').next().filter(|file| !file.is_empty());
                found.extend(file.map(|file| roman(format!(" ({file})"))));
            }
            Event::InlineHtml(_) => {}
            Event::End(_) => break,
            other => bail!("a man page has no form for {other:?}"),
        }
    }
    Ok(found)
}

fn plain(inlines: &[Inline]) -> String {
    (inlines.iter())
        .map(|inline| match inline {
            Inline::Roman(text) | Inline::Italic(text) | Inline::Bold(text) => text,
            Inline::LineBreak => " ",
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_becomes_a_list_and_an_image_is_refused() {
        let mut page = Roff::new();
        let table =
            "| Key | Default | Meaning | From |\n|-|-|-|-|\n| `a` | 1 | See [b](b.md#c) | x |";
        render(table, &mut page).unwrap();
        assert_eq!(
            page.to_roff(),
            ".TP\n\\fBa\\fR (default: 1)\nSee b (b.md)\n.br\nFrom: x\n"
        );
        assert!(render("![a chart](cost.svg)", &mut page).is_err());
    }
}
