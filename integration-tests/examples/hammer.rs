//! `make hammer`: a hundred million reads from the map, each of them checked. Its argument is the binary.

fn main() {
    let binary = std::env::args().nth(1).expect("the argument is the path of the fenceline binary");
    println!("No value was torn, another's or old: {:?}", fenceline_integration_tests::hammer(&binary, 100_000_000));
}
