//! The stop words of version 2.
//!
//! A list has only words that say nothing of their own: articles, pronouns, the forms of "be" and "have", and
//! the words for "and" and "of". Any word that negates, gives a direction or an amount, or asks, is left off.

/// The stop words of the language with this ISO 639-1 code, with white space between them.
pub(super) fn of(code: &str) -> &'static str {
    match code {
        "ar" => {
            "و أو ثم أن إن أنه أنها هو هي هم هما هن أنا نحن أنت أنتم هذا هذه ذلك تلك هؤلاء الذي التي الذين كان كانت \
                 كانوا يكون تكون قد لقد أيضا كما حيث"
        }
        "da" => {
            "en et den det de denne dette disse og eller at som så også af der er var være været bliver blev blive har \
                 havde have haft jeg mig min mit mine du dig din dit dine han ham hans hun hende hendes vi os vores jer dem \
                 deres sig sin sit sine man jo"
        }
        "de" => {
            "der die das des dem den ein eine einer eines einem einen und oder dass als so auch da dann doch ist sind \
                 bin bist war waren sein gewesen wird werden wurde wurden hat haben habe hast hatte hatten ich mich mir mein \
                 meine du dich dir dein deine er ihn ihm seine seiner seinen seinem sie ihr ihre ihrer ihren ihrem ihnen es \
                 wir uns unser unsere euch sich man dies diese dieser dieses diesem diesen"
        }
        "el" => {
            "ο η το οι τα του της των τον την τη τους τις ένας μια μία ένα ενός μιας και κι ότι πως που ως να είναι \
                 είμαι ήταν έχει έχουν έχω είχε εγώ εσύ εμείς εσείς αυτός αυτή αυτό αυτοί αυτές αυτά μου σου μας σας"
        }
        "en" => {
            "a an the and or as at by of about than that which whom so then there also just very this these those am is \
                 are was were be been being has have had having do does did doing i me my myself we our ours ourselves you \
                 your yours yourself yourselves he him his himself she her hers herself it its itself they them their \
                 theirs themselves"
        }
        "es" => {
            "el la lo los las un una unos unas y e o u de del que como también muy es son soy era eran fue fueron ser \
                 sido está están estoy estaba estar ha han he había haber hay yo me mi mis tú te tu tus él ella ellos ellas \
                 le les se su sus nosotros nos nuestro nuestra este esta esto estos estas ese esa eso esos esas"
        }
        "fi" => {
            "ja tai sekä että kuin myös niin on ovat olen olet olemme olette oli olivat olla ollut minä minun sinä sinun \
                 hän hänen me meidän te teidän he heidän se sen sitä ne niiden tämä tämän tätä nämä tuo joka jonka jota jotka"
        }
        "fr" => {
            "le la les un une des du de et ou que qui dont comme aussi très y est sont suis es sommes êtes était étaient \
                 être a ai as avons avez ont avait avaient avoir eu je me moi mon ma mes tu te toi ton ta tes il elle ils \
                 elles lui on se son sa ses nous notre nos vous votre vos leur leurs ce cet cette ces cela ça"
        }
        "hu" => {
            "a az egy és s vagy hogy is mint pedig úgy így van vannak vagyok volt voltak lenni én te ő mi ti ők ez ezt \
                 azt ezek azok aki ami amely amelyek amit"
        }
        "it" => {
            "il lo la i gli le un uno una e ed o di del dello della dei degli delle che cui come anche è sono sei siamo \
                 siete era erano essere ha hanno ho hai abbiamo avete aveva avere io mi mio mia tu ti tuo tua lui lei si suo \
                 sua suoi sue noi ci nostro nostra voi vi loro questo questa questi queste quello quella quelli quelle"
        }
        "nl" => {
            "de het een en of van dat die dit deze als dan zo ook er is zijn ben bent was waren geweest wordt worden werd \
                 heeft hebben heb hebt had hadden ik me mij mijn je jij jou jouw u uw hij hem zij ze haar we wij ons onze \
                 hun hen zich men"
        }
        "no" => {
            "en ei et den det de denne dette disse og eller at som så også å er var være vært blir ble bli har hadde ha \
                 hatt jeg meg min mitt mine du deg din ditt dine han ham hans hun henne hennes vi oss dere dem deres seg sin \
                 sitt sine man"
        }
        "pt" => {
            "o a os as um uma uns umas e ou de do da dos das que como também é são sou era eram foi foram ser sido está \
                 estão estou estava estar há tem têm tinha ter eu me meu minha tu te ele ela eles elas lhe se seu sua seus \
                 suas nós nosso nossa você vocês este esta isto estes estas esse essa isso"
        }
        "ro" => {
            "un o unei unui niște și sau al a ai ale că care ca să e este sunt era erau fi fost are am au avea eu mă \
                 meu mea tu te el ea ei ele îl își se său sa lui lor noi ne voi vă acest această acești aceste acel cel cea"
        }
        "ru" => {
            "и а или что как же ли бы то это этот эта эти тот та те так также вот ну быть был была было были я меня мне \
                 мой моя ты тебя тебе он его ему она её ей оно мы нас нам наш вы вас вам ваш они их им себя свой который \
                 которая которое которые"
        }
        "sv" => {
            "en ett den det de denna detta dessa och eller att som så också är var vara varit blir blev bli har hade ha \
                 haft jag mig min mitt mina du dig din ditt dina han honom hans hon henne hennes vi oss ni er dem deras sig \
                 sin sitt sina man ju"
        }
        "tr" => {
            "bir ve veya ya da de ki ise diye yani gibi mi mı mu mü bu şu o bunlar onlar ben sen biz siz benim senin onun \
                 bizim sizin idi"
        }
        _ => "",
    }
}
