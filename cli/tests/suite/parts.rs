//! Checkpoints of a cluster, with a part from each process that shares the folder.

use crate::harness::{Folder, lines};
use crate::ports::Hosts;
use crate::synthetic::{Shape, interests, stream};

const JOB: &str = "run --items items --interests interests --hashes 1 --retention half-life:5h --workers 1";

fn folder() -> Folder {
    let (items, mut queries) = stream(Shape::Text, 2000, 50);
    queries.iter_mut().for_each(|query| query["time"] = items[1999]["time"].clone());
    let folder = Folder::with(&items, &queries);
    folder.write("interests", lines(&interests(&items)));
    folder
}

fn parts(folder: &Folder, state: &str) -> Vec<String> {
    folder.files(state).into_keys().filter(|name| name.starts_with("part-")).collect()
}

#[test]
fn a_process_writes_a_part_only_if_it_shares_the_folder() {
    let folder = folder();
    let expected = folder.run(&format!("{JOB} --queries queries")).succeeded();
    for (states, count) in
        [(["a", "a", "a"], 2), (["b", "b", "elsewhere"], 1), (["c", "items.d", "absent"], 0)]
    {
        let hosts = Hosts::reserve(3);
        folder.write("elsewhere/other", "");
        let start = |process: usize| {
            folder.spawn(&format!("{JOB} --hosts {hosts} --process {process} --state {}", states[process]))
        };
        [0, 1, 2].map(start).into_iter().for_each(|process| _ = process.finish().succeeded());
        assert_eq!(parts(&folder, states[0]).len(), count);
        let resumed = folder.run(&format!("{JOB} --queries queries --state {}", states[0])).succeeded();
        assert_eq!(resumed.stdout, expected.stdout);
        for counter in ["live_items", "entries"] {
            assert_eq!(resumed.count(counter), expected.count(counter));
        }
    }
    assert!(folder.files("elsewhere").len() == 1 && !folder.path("absent").exists());
}

#[test]
fn parts_go_with_their_checkpoints() {
    let folder = folder();
    for name in ["first", "second", "third"] {
        folder.write(name, folder.read("queries"));
        folder.run_cluster(2, &format!("{JOB} --state state --queries {name}"));
    }
    let numbers: Vec<_> = parts(&folder, "state").iter().map(|name| name[..8].to_owned()).collect();
    assert_eq!(
        (folder.checkpoints("state"), numbers),
        (vec![2, 3], vec!["part-2-1".into(), "part-3-1".into()])
    );
}

#[test]
fn a_part_that_is_damaged_missing_or_of_another_checkpoint_is_named() {
    let folder = folder();
    folder.run_cluster(3, &format!("{JOB} --state state"));
    let (whole, names) = (folder.files("state"), parts(&folder, "state"));
    let (path, resume) = (format!("state/{}", names[0]), format!("{JOB} --state state"));
    let mut damaged = whole[&names[0]].clone();
    damaged[100] ^= 1;
    for (bytes, cause) in
        [(damaged, "has a wrong checksum"), (whole[&names[1]].clone(), "of another checkpoint")]
    {
        folder.write(&path, bytes);
        let before = folder.files("state");
        folder.run(&resume).failed(1, &names[0]).failed(1, cause);
        assert!(folder.files("state") == before);
    }
    std::fs::remove_file(folder.path(&path)).unwrap();
    folder.run(&resume).failed(1, &format!("its part {} is missing", names[0]));
}

/// The checkpoint of `parts-v2` was written by three processes, from the synthetic records beside it.
#[test]
fn a_saved_checkpoint_with_parts_keeps_its_meaning() {
    let folder = Folder::of_fixtures("parts-v2");
    let run =
        |state| folder.run(&format!("run --config job.toml --queries queries --state {state}")).succeeded();
    let (old, new) = (run("."), run("fresh"));
    assert!(old.count("resumed_items") == 40 && old.count("items") == 0 && parts(&folder, ".").len() == 2);
    assert!(old.stdout == folder.read("answers") && new.stdout == old.stdout);
    for counter in ["live_items", "entries", "catalogue"] {
        assert_eq!(old.count(counter), new.count(counter), "{counter}");
    }
}
