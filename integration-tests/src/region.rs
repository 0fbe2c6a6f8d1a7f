use std::time::Duration;

use crate::{Broker, Deployment, Stack, Synthetic};

/// A synthetic source of its own, whose keys begin with its name, and another region's, which is relayed.
pub struct Region {
    pub source: Synthetic,
    name: String,
}

impl Region {
    /// `other` is the other's name, and the settings that say where it is relayed from.
    pub fn new(kafka: &Broker, stack: &Stack, binary: &str, name: &str, other: (&str, &str), config: &str) -> Region {
        let mut text = format!("[[source]]\nname = '{}'\n{}\n", other.0, other.1);
        for source in [name, other.0] {
            text += &format!(
                "[[rule]]\nsource = '{source}'\ntable = 'public.branch'\nkey = '{source}:{{name}}'\nold_row = 'full'\n\
                 [[namespace]]\nprefix = '{source}:'\nttl = '1h'\nsettle = '0s'\n"
            );
        }
        let mut source = Synthetic::on(kafka, stack, binary, name, "", &(text + config));
        source.beat(Duration::ZERO);
        Region { source, name: name.to_owned() }
    }

    pub fn deployment(&self) -> &Deployment {
        &self.source.deployment
    }

    pub fn key(&self, row: &str) -> String {
        format!("{}:{row}", self.name)
    }

    pub fn write(&self, row: &str) {
        self.source.write(0, row);
    }
}
