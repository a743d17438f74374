//! The committed CRDs.

use datakit_api::{Kind, crd};

#[test]
fn the_files_are_what_the_types_generate() {
    for kind in Kind::ALL {
        let (name, generated) = crd::file(kind).unwrap();
        // The chart has copies, since Flux drops symbolic links.
        for folder in ["crds", "charts/datakit-operator/files/crds"] {
            let committed =
                std::fs::read_to_string(format!("{}/../../{folder}/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            assert!(committed == generated, "{folder}/{name} is out of date; run `make crds`");
        }
    }
}
