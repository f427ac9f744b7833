//! Reads the memory limit of the process's container, from Linux's control groups.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

/// The least limit of the process's control group and of those above it, if any has one.
pub(super) fn memory_limit() -> Option<u64> {
    static LIMIT: LazyLock<Option<u64>> = LazyLock::new(|| {
        limit_under(Path::new("/sys/fs/cgroup"), &fs::read_to_string("/proc/self/cgroup").unwrap_or_default())
    });
    *LIMIT
}

/// The same for a process with these `groups`, a line each, if control groups are mounted at `root`.
fn limit_under(root: &Path, groups: &str) -> Option<u64> {
    let group_of = |controller: &str| {
        let fields = groups.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
        let mut own = fields.filter(|(controllers, _)| controllers.split(',').any(|name| name == controller));
        Path::new(own.next().map_or("", |(_, path)| path.trim_start_matches('/')))
    };
    // Version 2 names no controller. In a container the group's path may be the host's, and the root is then
    // its own.
    let versions = [("", "memory.max"), ("memory", "memory.limit_in_bytes")];
    let files = versions.into_iter().flat_map(|(controller, file)| {
        group_of(controller).ancestors().map(move |group| root.join(controller).join(group).join(file))
    });
    files.filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::job::memory::default_memory;

    fn limit(groups: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            fs::create_dir_all(root.path().join(name).parent().unwrap()).unwrap();
            fs::write(root.path().join(name), text).unwrap();
        }
        limit_under(root.path(), groups)
    }

    #[test]
    fn the_limit_is_the_least_of_the_group_and_those_above_it_in_either_version() {
        let nested =
            [("pod/memory.max", "300\n"), ("pod/app/memory.max", "max\n"), ("other/memory.max", "1\n")];
        assert_eq!(limit("0::/pod/app\n", &nested), Some(300));
        assert_eq!(limit("0::/\n", &[("memory.max", "max\n")]), None);
        let version_1 = [("memory/memory.limit_in_bytes", "500\n")];
        assert_eq!(limit("5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n0::/\n", &version_1), Some(500));
    }

    #[test]
    fn the_default_budget_is_most_of_the_limit_and_at_most_two_gibibytes() {
        let budgets = [None, Some(1 << 30), Some(i64::MAX as u64)].map(default_memory);
        assert_eq!(budgets, [2 << 30, 819 << 20, 2 << 30]);
    }
}
