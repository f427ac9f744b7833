//! `state export`: a state's live items as JSON Lines.

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use itertools::Itertools;
use streamlsh_connectors::output::json;
use streamlsh_connectors::output::record::{OutputFields, OutputRecord, OutputValue, visit_id};
use streamlsh_core::base::time::Time;
use streamlsh_core::item::decode::{DecodedItem, ItemDecoder};
use streamlsh_core::message::checkpoint::StateEntry;
use streamlsh_core::record::{Action, Content, Id};

use super::check_entry;
use super::log::{LoggedRecord, WriteLog};
use super::view::StateView;
use crate::Error;

/// Writes the live items of the state at `path` to `out`, oldest first, and returns their number. For `follow`
/// they are its objects. It ends early, and without an error, if `out` is a pipe that has been closed.
pub fn export_state(path: &Path, out: impl Write) -> Result<u64, Error> {
    let StateView { folder, header, mut log } = StateView::open(path)?;
    let index = header.and_then(|header| header.index);
    if index.as_ref().is_some_and(|index| !index.plan.keeps_content()) {
        return Err(Error::Usage(format!(
            "{} was made with --store sketches, so it has no content to export; `state copy` makes a backup",
            path.display()
        )));
    }
    let mut decoder = index.as_ref().map(|index| ItemDecoder::new(&index.plan, &index.weights));
    let written = latest_writes(&mut log, decoder.as_mut())?;
    let saved = folder.read()?.into_iter().flat_map(|(_, entries)| entries).map(|entry| {
        Ok::<_, Error>(match entry? {
            StateEntry::Object(id, tokens) => Content::set(tokens).ok().map(|content| DecodedItem {
                id,
                time: Time::START,
                quality: 1.0,
                meta: None,
                content,
            }),
            ref entry @ StateEntry::Item(ref saved) => {
                check_entry(entry, index.as_ref().map(|index| &index.plan))?;
                decoder.as_ref().map(|decoder| decoder.decode(&saved.item))
            }
            _ => None,
        })
    });
    let (mut out, mut line, mut count) = (BufWriter::new(out), Vec::new(), 0);
    let mut write = |item: &DecodedItem| {
        line.clear();
        json::write(&mut line, &ExportedItem::new(item));
        line.push(b'\n');
        count += 1;
        out.write_all(&line)
    };
    let unchanged = saved.flatten_ok().filter_ok(|item| !written.contains_key(&item.id));
    let mut later = written.values().sorted_by_key(|(position, _)| position).flat_map(|(_, item)| item);
    let outcome = unchanged
        .process_results(|mut items| items.try_for_each(|item| write(&item)))?
        .and_then(|()| later.try_for_each(write))
        .and_then(|()| out.flush());
    match outcome {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::Failed(format!("cannot write the items: {error}")))
        }
        _ => Ok(count),
    }
}

/// For each id that the `log` inserts or deletes, the position of its last change, and the item that this leaves.
fn latest_writes(
    log: &mut WriteLog,
    mut decoder: Option<&mut ItemDecoder>,
) -> Result<HashMap<Id, (usize, Option<DecodedItem>)>, Error> {
    let (mut latest, mut position) = (HashMap::new(), 0);
    while let Some(frame) = log.next_before(Time::END)? {
        for LoggedRecord { id, time, action, .. } in frame.changes {
            let item = match action {
                Action::Insert { content, quality, meta } => {
                    let content =
                        decoder.as_mut().and_then(|decoder| decoder.as_stored(&content)).unwrap_or(content);
                    Some(DecodedItem { id: id.clone(), time, quality, meta, content })
                }
                Action::Delete => None,
                _ => continue,
            };
            position += 1;
            latest.insert(id, (position, item));
        }
    }
    Ok(latest)
}

/// An item with the keys that `--items` reads.
struct ExportedItem<'a> {
    item: &'a DecodedItem,
    /// The key of the content, and its value as JSON.
    content: (&'static str, String),
    quality: Option<String>,
}

impl<'a> ExportedItem<'a> {
    fn new(item: &'a DecodedItem) -> Self {
        let quality = (item.quality != 1.0).then(|| item.quality.to_string());
        Self { item, content: item.content.to_field(), quality }
    }
}

impl OutputFields for ExportedItem<'_> {
    fn visit<'a>(&'a self, mut visit: impl FnMut(&'static str, OutputValue<'a>)) {
        visit_id("id", &self.item.id, &mut visit);
        if let Some(time) = self.item.time.real() {
            visit("time", OutputValue::Time(time));
        }
        if let Some(quality) = &self.quality {
            visit("quality", OutputValue::Json(quality));
        }
        if let Some(meta) = &self.item.meta {
            visit("meta", OutputValue::Json(meta));
        }
        visit(self.content.0, OutputValue::Json(&self.content.1));
    }
}

impl OutputRecord for ExportedItem<'_> {}
